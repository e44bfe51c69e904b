package frr

import (
	"errors"
	"net/netip"
	"strings"
	"testing"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/lab/nstest"
)

func TestFRR(t *testing.T) {
	nstest.NeedRoot(t)
	l := lab.New(t, lab.Options{})
	nstest.NeedTool(t, Dir+"/bfdd")
	a, b := l.Router("a", lab.ID(1)), l.Router("b", lab.ID(2))
	link := l.LAN("lan", a, b)
	start := func(h, peer *lab.Host) *Router {
		r := strings.NewReplacer("SELF", h.ID.String(), "PEER", peer.ID.String(), "NEAR", link.Address(peer).String())
		return Start(h, Config{
			LDP: r.Replace("mpls ldp\n router-id SELF\n address-family ipv4\n  discovery transport-address SELF\n  neighbor PEER targeted\n"),
			BFD: r.Replace("bfd\n peer NEAR\n"),
		})
	}
	first, second := start(a, b), start(b, a)
	wait := func(command, want string) {
		t.Helper()
		l.Wait(command, func() error {
			if out := first.Vtysh(command); !strings.Contains(out, want) {
				return errors.New(out)
			}
			return nil
		})
	}
	wait("show mpls ldp neighbor", "OPERATIONAL")
	wait("show bfd peers", "Status: up")
	second.Stop()
	wait("show bfd peers", "Status: down")
	second.Start()
	wait("show bfd peers", "Status: up")
	var peers []struct{ Peer netip.Addr }
	second.Show("show bfd peers json", &peers)
	if len(peers) != 1 || peers[0].Peer != link.Address(a) {
		t.Errorf("BFD peers: %v", peers)
	}
}
