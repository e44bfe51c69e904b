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
)

const (
	soakCustomers = 24
	soakStreams   = 3
	// soakLabels is small, so that each label is soon given to another customer.
	soakLabels = 600
	// soakClusterLabels lasts for one round of each fault. A new leader holds every label that has been
	// used down for 5 s, so once all have been used, each takeover makes its round that much longer.
	soakClusterLabels = 2400
	// soakGrowth covers the collector's slack and Raft's cache of its log.
	soakGrowth = 24 << 20
)

// soak is the two-AS network with a cluster of three in the place of a1.
type soak struct {
	*lab.Network
	t      *testing.T
	random *rand.Rand
	a1     *soakCluster
	others []*lab.PE     // the S-PEs that are one machine
	disk   *baddisk.Disk // a2's
	live   map[pw.VLAN]bool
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
			s.round(fmt.Sprintf("round %d, %s", rounds, faults[i].name), faults[i])
		}
	}

	for vlan := range s.live {
		s.toggle(vlan)
	}
	s.a1.deletePseudowire()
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

	s.a1 = newSoakCluster(t, l, u1, b1, b2)
	for _, pe := range l.PEs() {
		labels := pw.LabelRange{Lo: pe.Labels().Lo, Hi: pe.Labels().Lo + soakLabels - 1}
		if slices.Contains(s.a1.cluster, pe) {
			labels.Hi = labels.Lo + soakClusterLabels - 1
		}
		pe.Flags = append(pe.Flags, "--labels", labels.String())
	}

	s.Network = l.Layers(lab.Direct, []*lab.PE{u1}, []*lab.PE{a2}, []*lab.PE{b1, b2}, []*lab.PE{u2})
	s.a1.wireCustomers()
	s.Start()
	s.a1.waitLeader()
	s.AddPeers(bfd, "--bandwidth 10G")
	a1 := s.a1.cluster[0]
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
	s.a1.addPseudowire()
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

type fault struct {
	name string
	// longest bounds the random time for which the fault lasts after make has returned.
	longest time.Duration
	make    func() (undo func())
}

// aroundBFD lets a fault end before or after BFD has noticed it.
const aroundBFD = 2 * time.Second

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
	return append(s.clusterFaults(), []fault{
		{"a link is cut", aroundBFD, onLink(func(k *lab.Link, pe *lab.PE) { k.Cut(pe) })},
		{"a link is silent", aroundBFD, onLink(func(k *lab.Link, pe *lab.PE) { k.Silence(pe) })},
		{"a link is silent one way", aroundBFD, onLink(func(k *lab.Link, pe *lab.PE) { k.DropTo(pe) })},
		{"labelled packets die one way", aroundBFD, onLink(func(k *lab.Link, pe *lab.PE) { k.DropLabelledTo(pe) })},
		{"labelled packets die", aroundBFD, onLink(func(k *lab.Link, _ *lab.PE) { k.DropLabelledTo() })},
		{"an S-PE is rebuilt", aroundBFD, func() func() { return s.rebuild(victim()) }},
		{"an S-PE is killed", aroundBFD, func() func() { pe := victim(); pe.Kill(); return pe.Start }},
		{"an S-PE is frozen", aroundBFD, func() func() { pe := victim(); pe.Freeze(); return pe.Thaw }},
		{"a disk hangs", aroundBFD, func() func() { s.disk.Stall(s.random.IntN(4)); return s.disk.Resume }},
	}...)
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

func (s *soak) round(name string, f fault) {
	start := time.Now()
	defer func() {
		s.t.Logf("%s: %v", name, time.Since(start).Round(time.Millisecond))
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
	own := s.Stream(s.a1.ce1, s.a1.ce2)
	s.churn()
	undo := f.make()
	s.churn()
	time.Sleep(time.Duration(s.random.Float64() * float64(f.longest)))
	s.churn()
	undo()
	s.churn()
	s.converge()

	carried := []*lab.Stream{own}
	for vlan, stream := range streams {
		if s.live[vlan] {
			carried = append(carried, stream)
		}
	}
	s.AllFlowing(carried...)
	for vlan, stream := range streams {
		s.checkFrames(soakName(vlan), stream)
	}
	s.checkFrames("the cluster's own customer", own)
}

// checkFrames ends a stream, and checks that no frame came twice or to the wrong place.
func (s *soak) checkFrames(customer string, stream *lab.Stream) {
	tally := stream.StopAtOnce()
	if tally.Misdelivered+tally.Duplicated != 0 {
		s.t.Errorf("%s: %v", customer, tally)
	}
}

// converge waits until every pseudowire is protected, the PEs hold only the labels for that, and one member of the cluster serves.
func (s *soak) converge() {
	s.a1.waitLeader()
	s.WaitPeers()
	s.Wait("the labels to add up", func() error {
		for vlan := range s.live {
			s.WaitProtected(soakName(vlan))
		}
		// A disjoint pair crosses all four S-PEs, so every PE has two labels for it.
		for _, pe := range s.PEs() {
			want := 2 * len(s.live)
			if pe == s.U1 || slices.Contains(s.a1.cluster, pe) {
				want++ // They are the two ends of the cluster's own pseudowire.
			}
			if used := pe.Status().LabelsUsed; used != want {
				return fmt.Errorf("%s has %d, want %d", pe.Name, used, want)
			}
		}
		return nil
	})
	for _, pe := range s.PEs() {
		waitKernel(s.Lab, pe)
	}
	s.a1.waitOneServer()
}
