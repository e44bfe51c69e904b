package e2e

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/lab/baddisk"
	"github.com/mspw/mspw/internal/lab/inspect"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

const (
	soakCustomers = 24
	soakStreams   = 3
	// soakLabels is small, so that each label is soon given to another customer.
	soakLabels = 600
	// soakGrowth covers the collector's slack and Raft's cache of its log.
	soakGrowth = 24 << 20
)

// soak is the two-AS network with a cluster of three in the place of a1.
type soak struct {
	*lab.Network
	t       *testing.T
	random  *rand.Rand
	members []*lab.PE
	others  []*lab.PE     // the S-PEs that are one machine
	disk    *baddisk.Disk // a2's
	live    map[pw.VLAN]bool
}

// TestSoak runs rounds of churn under faults: one round for each kind, or for as long as
// MSPW_SOAK says. MSPW_SOAK_SEED repeats the choices of an earlier run, though not its timing.
func TestSoak(t *testing.T) {
	l := newLab(t)
	length, err := time.ParseDuration(cmp.Or(os.Getenv("MSPW_SOAK"), "0"))
	l.Must(err)
	seed, err := strconv.ParseUint(cmp.Or(os.Getenv("MSPW_SOAK_SEED"), "1"), 10, 64)
	l.Must(err)
	t.Logf("seed %d", seed)
	s := newSoak(t, l, seed)

	// These three are never restarted, so whatever they leak adds up.
	watched := []*lab.PE{s.U1, s.U2, s.others[2]}
	goroutines, descriptors, memory := map[*lab.PE]int{}, map[*lab.PE]int{}, map[*lab.PE]int{}
	for _, pe := range watched {
		goroutines[pe] = inspect.Quit(pe)
		pe.Wrap(tightMemory)
		pe.Start()
		s.WaitPeers()
		descriptors[pe], memory[pe] = inspect.Descriptors(pe), inspect.Memory(pe)
	}

	faults, rounds := s.faults(), 0
	for start := time.Now(); rounds == 0 || time.Since(start) < length; {
		for _, i := range s.random.Perm(len(faults)) {
			rounds++
			s.round(fmt.Sprintf("round %d, %s", rounds, faults[i].name), faults[i].make)
		}
	}

	for vlan := range s.live {
		s.toggle(vlan)
	}
	waitClean(l, s.PEs()...)
	for _, pe := range watched {
		t.Logf("%s: %d MiB at the start, and %d MiB after %d rounds", pe.Name, memory[pe]>>20, inspect.Memory(pe)>>20, rounds)
		if inspect.Memory(pe) > memory[pe]+soakGrowth {
			t.Errorf("%s has grown", pe.Name)
		}
		l.Wait(pe.Name+" to close what it opened", func() error {
			if now := inspect.Descriptors(pe); now > descriptors[pe] {
				return fmt.Errorf("it has %d descriptors, and had %d", now, descriptors[pe])
			}
			return nil
		})
		const passing = 3 // such as those that serve our last request
		if now := inspect.Quit(pe); now > goroutines[pe]+passing {
			t.Errorf("%s has %d goroutines, and had %d", pe.Name, now, goroutines[pe])
		}
		pe.Start()
		s.WaitPeers()
	}
}

func newSoak(t *testing.T, l *lab.Lab, seed uint64) *soak {
	u1, a2 := l.PE("u1", lab.ID(1), lab.West), l.PE("a2", lab.ID(3), lab.West)
	b1, b2, u2 := l.PE("b1", lab.ID(4), lab.East), l.PE("b2", lab.ID(5), lab.East), l.PE("u2", lab.ID(6), lab.East)
	s := &soak{t: t, random: rand.New(rand.NewPCG(seed, 0)), others: []*lab.PE{a2, b1, b2}, disk: baddisk.New(a2), live: map[pw.VLAN]bool{}}

	// The router ID floats on one LAN, so all the cluster's peers are on it. They join as
	// plain hosts, which keeps them from becoming each other's peers.
	lan := []lab.Machine{u1.Host, b1.Host, b2.Host}
	for i := range 3 {
		s.members = append(s.members, l.Member(fmt.Sprint("m", i+1), lab.ID(2), lab.West))
		lan = append(lan, s.members[i])
	}
	link := l.LAN("lan", lan...)
	key := l.File("key", u1.Output(binary, "cluster", "keygen"))
	for i, m := range s.members {
		m.Flags = []string{"--member-name", m.Name, "--cluster-address", link.Address(m).String(), "--cluster-key-file", key, "--floating-interface", "lan"}
		if i > 0 {
			m.Flags = append(m.Flags, "--join", link.Address(s.members[0]).String())
		}
	}
	for _, pe := range l.PEs() {
		labels := pw.LabelRange{Lo: pe.Labels().Lo, Hi: pe.Labels().Lo + soakLabels - 1}
		pe.Flags = append(pe.Flags, "--labels", labels.String())
	}

	s.Network = l.Layers(lab.Direct, []*lab.PE{u1}, []*lab.PE{a2}, []*lab.PE{b1, b2}, []*lab.PE{u2})
	s.Start()
	s.waitVoters()
	s.AddPeers(bfd, "--bandwidth 10G")
	a1 := s.members[0]
	for _, peer := range []*lab.PE{u1, b1, b2} {
		a1.AddPeer(peer, bfd, "--bandwidth 10G")
		peer.AddPeer(a1, bfd, "--bandwidth 10G")
	}
	u1.Run("route add 198.51.100.6/32 --via 198.51.100.2,198.51.100.3")
	u2.Run("route add 198.51.100.1/32 --via 198.51.100.4,198.51.100.5")
	for _, a := range []*lab.PE{a1, a2} {
		a.Run("route add 198.51.100.6/32 --via 198.51.100.4,198.51.100.5")
	}
	for _, b := range []*lab.PE{b1, b2} {
		b.Run("route add 198.51.100.1/32 --via 198.51.100.2,198.51.100.3")
	}
	s.WaitPeers()
	for range soakCustomers {
		s.toggle(s.customer())
	}
	s.converge()
	return s
}

func (s *soak) customer() pw.VLAN { return pw.VLAN(1 + s.random.IntN(soakCustomers)) }

func soakName(vlan pw.VLAN) string { return fmt.Sprint("vlan", vlan) }

// toggle adds a customer's pseudowire, or deletes it, starting at either end.
func (s *soak) toggle(vlan pw.VLAN) {
	ends := []*lab.PE{s.U1, s.U2}
	for _, i := range s.random.Perm(2) {
		edit := config.Edit{Delete: config.Names{Pseudowires: []string{soakName(vlan)}}}
		if !s.live[vlan] {
			edit = config.Edit{Put: config.Document{Pseudowires: []config.Pseudowire{{
				Name: soakName(vlan), Interface: fmt.Sprint("ce", i+1), VLAN: vlan, Remote: ends[1-i].ID, ID: pw.ID(vlan),
				Backup: config.DisjointBackup, Bandwidth: 10 * megabit,
			}}}}
		}
		_, err := ends[i].API.Edit(s.t.Context(), edit)
		s.Must(err)
	}
	if s.live[vlan] {
		delete(s.live, vlan)
	} else {
		s.live[vlan] = true
	}
}

// churn makes a few changes, each followed by a pause in which its signalling may or may not finish.
func (s *soak) churn() {
	for range 1 + s.random.IntN(6) {
		s.toggle(s.customer())
		time.Sleep(time.Duration(s.random.ExpFloat64() * float64(10*time.Millisecond)))
	}
}

func (s *soak) waitVoters() (leader *lab.PE) {
	s.Wait("three voters and a leader", func() error {
		members, err := s.members[0].API.Members(s.t.Context())
		i := slices.IndexFunc(members, func(m report.Member) bool { return m.Leader })
		if err != nil || len(members) != 3 || i < 0 || slices.ContainsFunc(members, func(m report.Member) bool { return !m.Voter || !m.Alive }) {
			return fmt.Errorf("the members are %+v (%w)", members, err)
		}
		leader = s.members[slices.IndexFunc(s.members, func(pe *lab.PE) bool { return pe.Name == members[i].Name })]
		return nil
	})
	return leader
}

type fault struct {
	name string
	make func() (undo func())
}

func (s *soak) faults() []fault {
	onLink := func(f func(*lab.Link, *lab.PE)) func() func() {
		return func() func() {
			pe := s.others[s.random.IntN(len(s.others))]
			link := pe.Links()[s.random.IntN(len(pe.Links()))]
			f(link, pe)
			return link.Repair
		}
	}
	victim := func() *lab.PE { return s.others[s.random.IntN(2)] }
	return []fault{
		{"a link is cut", onLink(func(k *lab.Link, pe *lab.PE) { k.Cut(pe) })},
		{"a link is silent", onLink(func(k *lab.Link, pe *lab.PE) { k.Silence(pe) })},
		{"a link is silent one way", onLink(func(k *lab.Link, pe *lab.PE) { k.DropTo(pe) })},
		{"labelled packets die one way", onLink(func(k *lab.Link, pe *lab.PE) { k.DropLabelledTo(pe) })},
		{"labelled packets die", onLink(func(k *lab.Link, _ *lab.PE) { k.DropLabelledTo() })},
		{"an S-PE is rebuilt", func() func() { return s.rebuild(victim()) }},
		{"an S-PE is killed", func() func() { pe := victim(); pe.Kill(); return pe.Start }},
		{"an S-PE is frozen", func() func() { pe := victim(); pe.Freeze(); return pe.Thaw }},
		{"a disk hangs", func() func() { s.disk.Stall(s.random.IntN(4)); return s.disk.Resume }},
		{"the leader is killed", func() func() { pe := s.waitVoters(); pe.Kill(); return pe.Start }},
		{"the leader is cut off", func() func() { pe := s.waitVoters(); pe.Isolate(); return pe.Reconnect }},
		{"the leader steps down", func() func() { s.waitVoters().Run("cluster step-down"); return func() {} }},
	}
}

// rebuild gives an S-PE an empty disk, and all its peers but one. Until the rest is provisioned,
// that peer holds stale labels which the S-PE may give to other customers.
func (s *soak) rebuild(pe *lab.PE) (provisionTheRest func()) {
	whole := pe.Rebuild()
	i := s.random.IntN(len(whole.Peers))
	isLate := func(id pw.RouterID) bool { return id == whole.Peers[i].Address }
	part := config.Document{Peers: slices.Delete(slices.Clone(whole.Peers), i, i+1)}
	for _, route := range whole.Routes {
		route.Via = slices.DeleteFunc(slices.Clone(route.Via), isLate)
		part.Routes = append(part.Routes, route)
	}
	pe.Provision(part)
	return func() { pe.Provision(whole) }
}

func (s *soak) round(name string, fault func() (undo func())) {
	defer func() {
		if s.t.Failed() {
			s.t.Fatalf("in %s", name)
		}
	}()
	// One customer sends whether it has a pseudowire or not. The others have one, so that their frames meet the fault.
	// A stream counts its frames as misdelivered if they come out in any other VLAN, at either end.
	streams := map[pw.VLAN]*lab.Stream{}
	for len(streams) < min(soakStreams, max(1, len(s.live))) {
		vlan := s.customer()
		if streams[vlan] == nil && (s.live[vlan] || len(streams) == 0) {
			streams[vlan] = s.Stream(s.CE1.VLAN(vlan), s.CE2.VLAN(vlan))
		}
	}
	s.churn()
	undo := fault()
	s.churn()
	time.Sleep(time.Duration(s.random.Int64N(int64(2 * time.Second)))) // shorter or longer than BFD takes
	s.churn()
	undo()
	s.churn()
	s.converge()

	for vlan, stream := range streams {
		if s.live[vlan] {
			stream.Flowing()
		}
		if tally := stream.Stop(); tally.Misdelivered+tally.Duplicated != 0 {
			s.t.Errorf("%s: %v", soakName(vlan), tally)
		}
	}
}

// converge waits until every pseudowire is protected, and the PEs hold only the labels for that.
func (s *soak) converge() {
	s.waitVoters()
	s.WaitPeers()
	s.Wait("the labels to add up", func() error {
		for vlan := range s.live {
			s.WaitProtected(soakName(vlan))
		}
		// A disjoint pair crosses all four S-PEs, so every PE has two labels for it.
		for _, pe := range s.PEs() {
			if used := pe.Status().LabelsUsed; used != 2*len(s.live) {
				return fmt.Errorf("%s has %d for %d pseudowires", pe.Name, used, len(s.live))
			}
		}
		return nil
	})
	for _, pe := range s.PEs() {
		waitKernel(s.Lab, pe)
	}
}
