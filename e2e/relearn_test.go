package e2e

import (
	"fmt"
	"net"
	"strings"
	"testing"

	"github.com/mspw/mspw/internal/lab"
)

func TestTheCustomersSwitchRelearnsBehindPortsThatStayLit(t *testing.T) {
	s := newSite(t, 3, 0, 1)
	near, far := s.near[0], s.far[0]
	// The switch sees no change when a macvlan goes down, as with many cards and virtual machines.
	for _, m := range s.cluster {
		m.Output("ip", "link", "set", near.Name, "down", "name", "card", "up")
		m.Output("ip", "link", "add", "link", "card", "name", near.Name, "up", "type", "macvlan", "mode", "passthru")
	}
	s.up()

	// Each of the far site's hosts speaks once, and never again.
	var hosts []net.HardwareAddr
	for range 20 {
		frame := lab.NewFrame(64)
		far.Deliver(near, frame)
		hosts = append(hosts, frame.Source)
	}
	waitLearned := func(m *lab.PE) {
		t.Helper()
		s.Wait("the switch to send to "+m.Name, func() error {
			learned := near.Output("bridge", "fdb", "show", "brport", "to-"+m.Name, "dynamic")
			for _, host := range hosts {
				if !strings.Contains(learned, host.String()) {
					return fmt.Errorf("%s is not among\n%s", host, learned)
				}
			}
			return nil
		})
		frame := lab.NewFrame(64)
		frame.Destination = hosts[0]
		s.WaitPeers()
		near.Deliver(far, frame)
	}

	first := s.leader(s.cluster)
	waitLearned(first)
	s.stepDown(first)
	second := s.leader(s.cluster)
	waitLearned(second)

	s.waitVoters(s.cluster)
	second.Freeze()
	third := s.leader(s.cluster.without(second))
	second.Thaw()
	waitLearned(third)
}
