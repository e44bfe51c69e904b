package e2e

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/report"
)

// site is a U-PE that is a cluster, with a pseudowire to one far PE for each of its customers:
//
//	near[i] — m1, m2, m3 — core — farPE — far[i]
type site struct {
	*chain
	core      *lab.Link
	farPE     *lab.PE
	near, far []*lab.Customer
}

// newSite wires so many members with links, and then the bare ones, which have only the members' own network.
func newSite(t *testing.T, wired, bare, customers int) *site {
	l := newLab(t)
	s := &site{chain: &chain{Lab: l, t: t}, farPE: l.PE("far", lab.ID(3), lab.West)}
	for i := range wired + bare {
		s.cluster = append(s.cluster, l.Member(fmt.Sprint("m", i+1), lab.ID(1), lab.West))
	}
	s.members = l.LAN("members", s.cluster.and()...)
	s.core = l.LAN("core", s.cluster[:wired].and(s.farPE)...)
	for i := range customers {
		near := l.Customer(fmt.Sprint("near", i), s.cluster[:wired].and()...)
		near.Output("ip", "link", "set", lab.CustomerInterface, "promisc", "on") // a switch would keep a stream's frames from its host
		s.near = append(s.near, near)
		s.far = append(s.far, l.Customer(fmt.Sprint("far", i), s.farPE))
	}
	s.configure("core")
	for _, m := range s.cluster[wired:] {
		m.Flags = append(m.Flags, "--floating-interface", "lo")
	}
	return s
}

// with gives every member more flags.
func (s *site) with(flags ...string) *site {
	s.addFlags(flags...)
	return s
}

func (c *chain) addFlags(flags ...string) {
	for _, m := range c.cluster {
		m.Flags = append(m.Flags, flags...)
	}
}

// up starts every daemon, provisions the pseudowires, and waits until they carry frames.
func (s *site) up() *site {
	s.t.Helper()
	s.Start()
	s.waitVoters(s.cluster)
	s.AddPeers()
	for i := range s.near {
		s.retry(s.cluster[0], "pw add", s.near[i].Name, "--interface", s.near[i].Name, "--remote", s.farPE.ID, "--id", i+1)
		s.farPE.Run("pw add", s.near[i].Name, "--interface", s.far[i].Name, "--remote", s.cluster[0].ID, "--id", i+1)
	}
	s.carries(len(s.near))
	return s
}

func (s *site) flowing(customer int) *lab.Stream {
	s.t.Helper()
	stream := s.Stream(s.near[customer], s.far[customer])
	stream.Flowing()
	return stream
}

// carries waits until frames cross for the first so many customers.
func (s *site) carries(customers int) {
	s.t.Helper()
	for i := range customers {
		s.neverTwice(s.flowing(i))
	}
}

// neverTwice ends a stream, none of whose frames may have come twice or to the wrong place.
func (c *chain) neverTwice(stream *lab.Stream) {
	c.t.Helper()
	stream.Flowing()
	tally := stream.Stop()
	c.t.Log(tally)
	if tally.Duplicated+tally.Misdelivered != 0 {
		c.t.Error(tally)
	}
}

// setCable pulls or plugs the cable between a customer's switch and some members.
func (s *site) setCable(customer int, plugged bool, members ...*lab.PE) {
	for _, m := range members {
		s.Must(s.near[customer].SetUp("to-"+m.Name, plugged))
	}
}

// waitLeader waits until one member leads.
func (c *chain) waitLeader(m *lab.PE) {
	c.t.Helper()
	c.leader(machines{m})
}

// waitMember waits until a member says something of another.
func (c *chain) waitMember(asked, about *lab.PE, what string, ok func(report.Member) bool) {
	c.t.Helper()
	c.Wait(about.Name+" "+what, func() error {
		members, err := asked.API.Members(c.t.Context())
		if !slices.ContainsFunc(members, func(m report.Member) bool { return m.Name == about.Name && ok(m) }) {
			return errors.Join(err, errors.New(asked.Try("cluster members").Stdout))
		}
		return nil
	})
}

// waitFaults waits until the leader knows that a member has so many tunnels and ports that do not work.
func (c *chain) waitFaults(m *lab.PE, faults int) {
	c.t.Helper()
	c.waitMember(c.leader(c.cluster), m, fmt.Sprint("to have ", faults, " faults"), func(m report.Member) bool {
		return m.Fitness != nil && m.Fitness.Faults() == faults
	})
}

// waitLogged waits until a daemon has logged a text so many times.
func (c *chain) waitLogged(m *lab.PE, text string, times int) {
	c.t.Helper()
	c.Wait(fmt.Sprintf("%s to log %q", m.Name, text), func() error {
		if logged := strings.Count(m.Log(), text); logged < times {
			return fmt.Errorf("it has %d times of %d", logged, times)
		}
		return nil
	})
}

func termsOf(m *lab.PE) int { return strings.Count(m.Log(), `msg="leading the cluster"`) }

// takeoverTime is longer than a leader takes to give way. No condition can show that it never will.
const takeoverTime = 1500 * time.Millisecond

// keepsLeader runs f, and fails if a term begins meanwhile or soon afterwards.
func (c *chain) keepsLeader(what string, f func()) {
	c.t.Helper()
	before := c.terms()
	f()
	time.Sleep(takeoverTime)
	if begun := c.terms() - before; begun != 0 {
		c.t.Fatalf("%s: %d takeovers", what, begun)
	}
}
