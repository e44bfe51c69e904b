package fitness

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/mspw/mspw/internal/pw"
)

func pseudowire(port string, peers ...pw.RouterID) pw.Need {
	need := pw.Need{Port: port, Disturbed: len(peers) > 0}
	copy(need.Peers[:], peers)
	return need
}

func TestChoose(t *testing.T) {
	type needs = map[pw.Need]int
	type peers = []pw.RouterID
	threePorts := needs{pseudowire("a", 1): 1, pseudowire("b", 1): 1, pseudowire("c", 1): 1}
	lacks := func(ports ...string) *Machine { return &Machine{FailedPorts: ports} }
	offers := func(ports ...string) *Machine { return &Machine{WorkingPorts: ports} }
	lacksPeer, offersPeer := &Machine{UnreachedPeers: peers{1}}, &Machine{ReachedPeers: peers{1}}
	losesLabels := &Machine{UnreachedPeers: peers{1}, LabelsLostTo: peers{1}}
	for name, tc := range map[string]struct {
		needs        needs
		leader, x, y *Machine
		want         string
	}{
		"one port of three":       {threePorts, lacks("a"), offers("a"), offers("a"), ""},
		"one port of two":         {needs{pseudowire("a", 1): 1, pseudowire("b", 1): 1}, lacks("a"), offers("a"), offers("a"), ""},
		"two ports of three":      {threePorts, lacks("a", "b"), offers("a"), offers("a", "b"), "y"},
		"one port with the most":  {needs{pseudowire("a", 1): 3, pseudowire("b", 1): 2}, lacks("a"), offers("a"), offers(), "x"},
		"nobody has checked":      {threePorts, lacks("a", "b", "c"), offers(), offers(), ""},
		"the successor lacks one": {threePorts, lacks("a", "b"), &Machine{WorkingPorts: []string{"a", "b"}, FailedPorts: []string{"c"}}, offers(), ""},
		"the only peer":           {threePorts, lacksPeer, offers(), offersPeer, "y"},
		"ports without a tunnel":  {threePorts, lacks("a", "b", "c"), &Machine{WorkingPorts: []string{"a"}, UnreachedPeers: peers{1}}, offers(), ""},
		"the backup works":        {needs{pseudowire("a", 1, 2): 9}, lacksPeer, offersPeer, offersPeer, ""},
		"no path is left":         {needs{pseudowire("a"): 2, pseudowire("b", 2): 1}, lacksPeer, offersPeer, offers(), "x"},
		"switches that lose nothing": {
			needs{{Peers: [2]pw.RouterID{1, 2}}: 1, {Peers: [2]pw.RouterID{2, 3}}: 9}, lacksPeer, offersPeer, offers(), "x",
		},
		"switches that lose their labels": {
			needs{{Peers: [2]pw.RouterID{1, 2}}: 1, {Peers: [2]pw.RouterID{2, 3}, Disturbed: true}: 9}, lacksPeer, offersPeer, offers(), "",
		},
		"labels lost to the only peer": {threePorts, losesLabels, offersPeer, offers(), "x"},
		"labels lost to one of two":    {needs{pseudowire("a", 1): 9, pseudowire("b", 2): 1}, losesLabels, offersPeer, offersPeer, ""},
		"only a tunnel to gain":        {nil, lacksPeer, offers(), offersPeer, "y"},
		"a tunnel for a tunnel":        {nil, lacksPeer, &Machine{ReachedPeers: peers{1}, UnreachedPeers: peers{2}}, offers(), ""},
	} {
		takeover, ok := Choose(tc.needs, tc.leader, map[string]*Machine{"x": tc.x, "y": tc.y})
		if ok != (tc.want != "") || ok && takeover.Successor != tc.want {
			t.Errorf("%s: got %+v, %t; want %q", name, takeover, ok, tc.want)
		}
	}
}

// cabling is what really works on a member, and which of its dead ports it has seen.
type cabling struct {
	deadPeers            []pw.RouterID
	deadPorts, seenPorts []string
}

func subset[T any](random *rand.Rand, all []T) []T {
	return slices.DeleteFunc(slices.Clone(all), func(T) bool { return random.IntN(3) > 0 })
}

// report does as a follower: it checks what the leader has lost, and sees no other port that it holds down.
func (c *cabling) report(leader *cabling) *Machine {
	m := &Machine{UnreachedPeers: c.deadPeers}
	for _, peer := range leader.deadPeers {
		if !has(c.deadPeers, peer) {
			m.ReachedPeers = append(m.ReachedPeers, peer)
		}
	}
	for _, port := range leader.deadPorts {
		if !has(c.deadPorts, port) {
			m.WorkingPorts = append(m.WorkingPorts, port)
		} else if !slices.Contains(c.seenPorts, port) {
			c.seenPorts = append(c.seenPorts, port)
		}
	}
	m.FailedPorts = slices.Sorted(slices.Values(c.seenPorts))
	return m
}

func (c *cabling) carries(needs map[pw.Need]int) (circuits int) {
	for need, n := range needs {
		reached := func(peer pw.RouterID) bool { return peer != 0 && !has(c.deadPeers, peer) }
		if !has(c.deadPorts, need.Port) && slices.ContainsFunc(need.Peers[:], reached) {
			circuits += n
		}
	}
	return circuits
}

func TestTheLeadershipComesToRestWithAMemberThatForwards(t *testing.T) {
	ports, peers := []string{"a", "b", "c", "d"}, []pw.RouterID{1, 2, 3}
	for seed := range uint64(5000) {
		random := rand.New(rand.NewPCG(seed, 0))
		needs := map[pw.Need]int{}
		for range 1 + random.IntN(5) {
			needs[pseudowire(ports[random.IntN(4)], peers[random.IntN(3)], pw.RouterID(random.IntN(4)))] += 1 + random.IntN(3)
		}
		members := map[string]*cabling{}
		for i := range 2 + random.IntN(4) {
			members[fmt.Sprint(i)] = &cabling{deadPeers: subset(random, peers), deadPorts: subset(random, ports)}
		}

		leader := members["0"]
		for takeovers := 0; ; takeovers++ {
			if takeovers > 2*len(members) {
				t.Fatalf("seed %d: the leadership goes round", seed)
			}
			leader.seenPorts = leader.deadPorts
			followers := map[string]*Machine{}
			for name, m := range members {
				if m != leader {
					followers[name] = m.report(leader)
				}
			}
			takeover, ok := Choose(needs, &Machine{UnreachedPeers: leader.deadPeers, FailedPorts: leader.deadPorts}, followers)
			if !ok {
				break
			}
			leader = members[takeover.Successor]
		}
		for name, m := range members {
			if own, theirs := leader.carries(needs), m.carries(needs); theirs > 2*own {
				t.Fatalf("seed %d: the leader has %d circuits, and %s would have %d", seed, own, name, theirs)
			}
		}
	}
}
