package sim

import (
	"cmp"
	"flag"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pe"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/record"
	"github.com/mspw/mspw/internal/report"
)

var (
	seeds    = flag.Uint64("seeds", 16, "how many random networks to run")
	onlySeed = flag.Uint64("seed", 0, "run only this random network")
	traceID  = flag.Uint("follow", 0, "with -seed, print the messages of the pseudowire with this ID")
)

func forEachSeed(yield func(uint64) bool) {
	for seed := max(*onlySeed, 1); seed <= cmp.Or(*onlySeed, *seeds) && yield(seed); {
		seed++
	}
}

// settleTime covers graceful restart, and then several of the longest back-offs.
const settleTime = 10 * time.Minute

// messagesPerLink bounds what one attempt costs: a Mapping and a Release each way, for each of three turns.
const messagesPerLink = 12

// These bound the disjoint pairs that are not found, at first placement and after failures.
const (
	maxMissedPercent      = 1
	maxMissedLaterPercent = 3
)

// circuit is a pseudowire as its operator thinks of it.
type circuit struct {
	ends    [2]*node
	configs [2]config.Pseudowire
	present [2]bool
}

func (c *circuit) attachment() pw.Attachment {
	return pw.Attachment{Interface: "eth1", VLAN: c.configs[0].VLAN}
}

// world is a random network and the pseudowires on it.
type world struct {
	*network
	core, edge []*node
	circuits   []*circuit
	limited    bool                    // bandwidth is scarce
	peers      map[*node][]config.Peer // What a PE that is rebuilt must be given again.
	truths     truths
}

// truths counts the claims that checkTruth has checked, and the faults that could have made them false.
type truths struct{ up, protected, brokenLSPs, rebuilds int }

// releases says which releases a network's PEs are of.
type releases uint8

const (
	allOfThisRelease releases = iota
	someOfTheFirst
)

// figures is what the runs add up to.
type figures struct {
	pseudowires, messages, links int
	pairs, missedAtFirst, missed int
	pairsLater, missedLater      int // These are counted after the failures.
	mostInFlight                 int
	truths
}

func TestRandomNetworks(t *testing.T) {
	var all figures
	for seed := range forEachSeed {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) { runWorld(t, seed, &all) })
	}
	t.Logf("%d pseudowires took %.0f messages each, %.2f for each link of their network",
		all.pseudowires, float64(all.messages)/float64(all.pseudowires), float64(all.messages)/float64(all.links))
	t.Logf("a disjoint pair existed %d times; it had not been found %d times after 250 ms, and was missed %d times", all.pairs, all.missedAtFirst, all.missed)
	t.Logf("after failures a disjoint pair existed %d times, and was missed %d times", all.pairsLater, all.missedLater)
	t.Logf("%d ends were up and %d protected when checked, after %d broken LSPs and %d rebuilt PEs", all.up, all.protected, all.brokenLSPs, all.rebuilds)
	if *onlySeed != 0 {
		return
	}
	if min(all.protected, all.brokenLSPs, all.rebuilds) == 0 {
		t.Errorf("the networks test too little: %+v", all.truths)
	}
	// The search can miss a pair whose two paths both cross the path in use, at different S-PEs.
	if all.missed*100 > all.pairs*maxMissedPercent {
		t.Errorf("more than %d%% of the disjoint pairs were missed", maxMissedPercent)
	}
	if all.missedLater*100 > all.pairsLater*maxMissedLaterPercent {
		t.Errorf("more than %d%% of the disjoint pairs were missed after failures", maxMissedLaterPercent)
	}
	if all.pairs == 0 || all.mostInFlight < 2 {
		t.Errorf("the networks test too little: they had %d disjoint pairs, and at most %d batches in flight", all.pairs, all.mostInFlight)
	}
}

func runWorld(t *testing.T, seed uint64, all *figures) {
	w := newWorld(t, seed, releases(seed%2))
	if *traceID != 0 {
		w.tap = func(from, to *node, m *pw.Message) {
			if ms := m.MS(); ms != nil && ms.ID == pw.ID(*traceID) {
				t.Logf("%v %s > %s  %s (attempt %d)", w.now, from.name, to.name, w.describe(m), ms.Attempt)
			}
		}
	}
	w.run(time.Second)
	w.messages = 0
	attempts := w.countAttempts()
	for _, c := range w.circuits {
		w.provision(c, 0)
		w.provision(c, 1)
	}
	w.run(250 * time.Millisecond)
	_, missed := w.countPairs()
	all.missedAtFirst += len(missed)
	w.run(2 * time.Second)
	if limit := messagesPerLink * len(w.links) * len(attempts); w.messages > limit {
		t.Errorf("%d attempts on %d links took %d messages, more than %d", len(attempts), len(w.links), w.messages, limit)
	}
	all.pseudowires += len(w.circuits)
	all.messages += w.messages
	all.links += len(w.links) * len(w.circuits)
	w.run(settleTime)
	w.checkSettled()
	pairs, missed := w.countPairs()
	all.pairs += pairs
	all.missed += len(missed)

	for range 2 {
		w.churn()
		w.run(settleTime)
		w.checkSettled()
		pairs, missed := w.countPairs()
		all.pairsLater += pairs
		all.missedLater += len(missed)
	}
	w.checkNothingLeft()
	all.mostInFlight = max(all.mostInFlight, w.mostInFlight)
	all.up += w.truths.up
	all.protected += w.truths.protected
	all.brokenLSPs += w.truths.brokenLSPs
	all.rebuilds += w.truths.rebuilds
}

func newWorld(t *testing.T, seed uint64, mix releases) *world {
	return newWorldOfSize(t, seed, mix, []int{200, 6, 10, 16, 8, 24, 12, 40, 7, 9, 20, 14, 60, 11, 30, 5}[seed%16])
}

func newWorldOfSize(t *testing.T, seed uint64, mix releases, size int) *world {
	w := &world{network: newNetwork(t, seed), peers: map[*node][]config.Peer{}}
	r := w.rand
	w.disk = func() time.Duration { return time.Duration(200+r.IntN(4000)) * time.Microsecond }
	w.limited = seed%3 == 0
	for i := range size {
		p := w.add(fmt.Sprint("pe", i+1), i+1)
		p.config.Transit = i >= max(2, size/5)
		if p.config.Transit {
			w.core = append(w.core, p)
		} else {
			w.edge = append(w.edge, p)
		}
		if r.IntN(5) == 0 {
			p.config.GracefulRestart = 0
		}
		p.firstRelease = mix == someOfTheFirst && r.IntN(4) == 0
		p.config.Labels = pw.LabelRange{Lo: pw.MinLabel, Hi: pw.MaxLabel}
		w.drawFirstLabel(p)
		p.start()
	}
	for i, p := range w.core[1:] {
		w.join(p, w.core[max(0, i-r.IntN(12))])
	}
	for range len(w.core) * 2 / 3 {
		w.join(pick(w, w.core), pick(w, w.core))
	}
	for _, p := range w.edge {
		for range 2 + r.IntN(2) {
			w.join(p, pick(w, w.core))
		}
	}
	w.join(pick(w, w.edge), pick(w, w.edge))
	for id := 1; len(w.circuits) < 6; id++ {
		c := &circuit{ends: [2]*node{pick(w, w.edge), pick(w, w.edge)}}
		for i := range c.configs {
			c.configs[i] = config.Pseudowire{
				Name: fmt.Sprint("pw", id), Interface: "eth1", VLAN: pw.VLAN(id), Remote: c.ends[1-i].id, ID: pw.ID(id),
				TTL: 200, Backup: config.Backup(r.IntN(3)), Revert: config.Duration(r.IntN(2)) * config.Duration(2*time.Second),
			}
		}
		w.setBandwidth(c)
		if c.ends[0] != c.ends[1] {
			w.circuits = append(w.circuits, c)
		}
	}
	return w
}

// drawFirstLabel does what the daemon does when it starts. A PE that writes the first format cannot store
// where it began, and would list all the labels below that after each restart. So it begins near the bottom.
func (w *world) drawFirstLabel(p *node) {
	if p.firstRelease {
		p.config.FirstLabel += 1000
	} else {
		p.config.FirstLabel = pw.MinLabel + pw.Label(w.rand.IntN(int(pw.MaxLabel-pw.MinLabel)))
	}
}

func pick[T any](w *world, from []T) T { return from[w.rand.IntN(len(from))] }

// join links two PEs. Each S-PE is a gateway to its neighbours, so Mappings flood the whole core.
func (w *world) join(a, b *node) {
	if a == b || a.links[b.id] != nil {
		return
	}
	l := w.connect(a, b, time.Duration(100+w.rand.IntN(5000))*time.Microsecond)
	// Where there is no echo, only BFD can keep a state true.
	l.noBFD = !a.firstRelease && !b.firstRelease && w.rand.IntN(3) != 0
	for _, p := range l.ends {
		peer := config.Peer{Address: l.other(p).id, Gateway: l.other(p).config.Transit}
		if w.limited {
			peer.Bandwidth = pw.Bandwidth(2+w.rand.IntN(8)) * 1e8
		}
		w.peers[p] = append(w.peers[p], peer)
		w.addPeer(p, peer)
	}
}

func (w *world) addPeer(p *node, peer config.Peer) {
	w.must(p.edit(config.Edit{Put: config.Document{Peers: []config.Peer{peer}}}))
}

// rebuild gives a PE an empty disk. It starts again soon, and its peers are added one by one.
func (w *world) rebuild(p *node) {
	w.truths.rebuilds++
	p.wipe()
	w.drawFirstLabel(p)
	for _, peer := range w.peers[p] {
		w.after(time.Duration(w.rand.IntN(3000))*time.Millisecond, func() {
			if p.pe == nil {
				p.start()
			}
			w.addPeer(p, peer)
		})
	}
}

// quietTime is long enough for every rebuilt PE to have its peers, and every failure to be found.
const quietTime = 3*time.Second + bfdStartTime + 2*time.Second

// fallQuiet lets every daemon and disk work, and then checks what the PEs show. The network's faults stay.
func (w *world) fallQuiet() {
	for _, p := range w.nodes {
		p.setStalled(false)
		if p.pe == nil {
			p.start()
		}
	}
	w.run(quietTime)
	// A source that has no backup never stops trying, so we wait for a moment between its attempts.
	for messages := -1; messages != w.messages; {
		messages = w.messages
		w.run(50 * time.Millisecond)
	}
	w.checkTruth()
}

func (n *network) must(err error) {
	n.Helper()
	if err != nil {
		n.Fatal(err)
	}
}

func (w *world) setBandwidth(c *circuit) {
	rate := pw.Bandwidth(w.rand.IntN(3)) * 1e8
	c.configs[0].Bandwidth, c.configs[1].Bandwidth = rate, rate
}

func (w *world) provision(c *circuit, end int) {
	c.present[end] = true
	w.must(c.ends[end].edit(config.Edit{Put: config.Document{Pseudowires: c.configs[end : end+1]}}))
}

func (w *world) unprovision(c *circuit, end int) {
	p, name := c.ends[end], c.configs[end].Name
	if p.pe != nil && len(p.pe.PseudowireReports(report.Filter{Name: name})) > 0 {
		w.must(p.edit(config.Edit{Delete: config.Names{Pseudowires: []string{name}}}))
	}
	c.present[end] = false
}

func (w *world) countAttempts() map[pw.MSPW]bool {
	attempts, tap := map[pw.MSPW]bool{}, w.tap
	w.tap = func(from, to *node, m *pw.Message) {
		if ms := m.MS(); ms != nil {
			attempts[pw.MSPW{ID: ms.ID, Attempt: ms.Attempt}] = true
		}
		if tap != nil {
			tap(from, to, m)
		}
	}
	return attempts
}

// churn makes failures and changes in quick succession. Some links stay cut.
func (w *world) churn() { w.churnWith(func() { w.disturbBy(w.rand.IntN(14)) }) }

func (w *world) churnWith(disturb func()) {
	for range 40 {
		disturb()
		for range 3 {
			w.run(time.Duration(w.rand.IntN(1<<w.rand.IntN(20))) * time.Microsecond)
			w.checkSafe()
		}
		if w.rand.IntN(8) == 0 {
			w.fallQuiet()
		}
	}
	w.fallQuiet()
	// A PE that was killed again just after it was rebuilt may have lost its peers once more.
	for _, p := range w.nodes {
		w.must(p.edit(config.Edit{Put: config.Document{Peers: w.peers[p]}}))
	}
	for _, l := range w.links {
		l.setBroken(l.ends[0], false)
		l.setBroken(l.ends[1], false)
		l.ends[0].setTunnel(l.ends[1], false)
		l.ends[1].setTunnel(l.ends[0], false)
		if l.cut && w.rand.IntN(4) != 0 {
			l.setCut(false)
		}
	}
	for _, c := range w.circuits {
		w.provision(c, 0)
		w.provision(c, 1)
	}
}

func (w *world) disturbBy(what int) {
	c, end, l, p := pick(w, w.circuits), w.rand.IntN(2), pick(w, w.links), pick(w, w.nodes)
	// Failures count most where a pseudowire is.
	if d := c.ends[end].frame(c.attachment()); len(d.via) > 0 && w.rand.IntN(3) != 0 {
		i := w.rand.IntN(len(d.via))
		p, l = d.via[i], d.via[i].links[slices.Concat(c.ends[end:end+1], d.via)[i].id]
	}
	running := c.ends[end].pe != nil
	if *traceID != 0 {
		w.Logf("%v disturbance %d: %s at %s, link %s-%s, %s", w.now, what, c.configs[0].Name, c.ends[end].name, l.ends[0].name, l.ends[1].name, p.name)
	}
	switch {
	case what <= 1:
		l.setCut(!l.cut)
	case what == 2:
		l.ends[end].setTunnel(l.ends[1-end], l.ends[end].tunnels[l.ends[1-end].id].Fault == "")
	case what == 3:
		l.close(end == 0)
		w.after(time.Duration(w.rand.IntN(300))*time.Millisecond, l.open)
	case what <= 5 && p.pe != nil:
		p.kill()
		w.after(time.Duration(w.rand.IntN(2000))*time.Millisecond, func() {
			if p.pe == nil {
				p.start()
			}
		})
	case what == 6:
		p.setStalled(!p.stalled)
	case what == 12 && !l.ends[0].firstRelease && !l.ends[1].firstRelease:
		w.truths.brokenLSPs++
		l.setBroken(l.ends[end], !l.broken[end])
	case what == 13:
		w.rebuild(p)
	case !running:
	case what == 7:
		w.unprovision(c, end)
	case what == 8 && c.present[end]:
		// Without another path it is refused, which is as good a disturbance.
		c.ends[end].step(pe.Switchover{Name: c.configs[end].Name})
	case what == 9:
		c.configs[end].Backup, c.configs[end].ControlWord = config.Backup(w.rand.IntN(3)), config.Toggle(w.rand.IntN(2))
		w.provision(c, end)
	case what == 10:
		w.setBandwidth(c)
		fallthrough
	default:
		w.provision(c, end)
	}
}

// checkSafe checks what must hold at every moment.
func (w *world) checkSafe() {
	for _, c := range w.circuits {
		for i, p := range c.ends {
			if d := p.frame(c.attachment()); d.out != (pw.Attachment{}) && (d.at != c.ends[1-i] || d.out != c.attachment()) {
				w.Fatalf("at %v a frame of %s reaches %s %v", w.now, c.configs[i].Name, d.at.name, d.out)
			}
		}
	}
	for _, l := range w.links {
		for _, p := range l.ends {
			if p.pe == nil || !p.pe.IsPeer(l.other(p).id) {
				continue
			}
			if peer := p.peer(l.other(p).id); w.limited && peer.Reserved > peer.Config.Bandwidth {
				w.Fatalf("at %v %s has reserved %v of %v", w.now, p.name, peer.Reserved, peer.Config.Bandwidth)
			}
		}
	}
}

func (w *world) checkSettled() {
	w.checkSafe()
	w.checkTruth()
	for _, p := range w.nodes {
		p.checkConsistent()
	}
	load := map[[2]*node]pw.Bandwidth{}
	for _, c := range w.circuits {
		a, b := c.ends[0].pseudowire(c.configs[0].Name), c.ends[1].pseudowire(c.configs[1].Name)
		if a.State != report.Up || b.State != report.Up {
			if w.disjointPaths(c) > 0 {
				w.Errorf("at %v %s is feasible, but %s says %+v and %s says %+v", w.now, a.Name, c.ends[0].name, a.Condition, c.ends[1].name, b.Condition)
			}
			continue
		}
		there, back := c.ends[0].frame(c.attachment()), c.ends[1].frame(c.attachment())
		slices.Reverse(back.via)
		if there.lost != "" || back.lost != "" || !slices.Equal(there.via, back.via) {
			w.Fatalf("at %v %s is up, but its frames are lost %q and %q, or go different ways:\n%+v\n%+v", w.now, a.Name, there.lost, back.lost, a.Paths, b.Paths)
		}
		w.checkPaths(c, &a, &b, there)
		if way := slices.Concat(c.ends[:1], there.via, c.ends[1:]); a.Reason == "" && b.Reason == "" {
			for i := range way[1:] {
				load[[2]*node{way[i], way[i+1]}] += a.Config.Bandwidth
				load[[2]*node{way[i+1], way[i]}] += a.Config.Bandwidth
			}
		}
	}
	for hop, rate := range load {
		if reserved := hop[0].peer(hop[1].id).Reserved; reserved < rate {
			w.Errorf("%s sends %v to %s, and has reserved %v", hop[0].name, rate, hop[1].name, reserved)
		}
	}
}

// checkPaths checks what the two ends say against each other and against where frames go.
func (w *world) checkPaths(c *circuit, a, b *report.Pseudowire, frame delivery) {
	var healthy [][]pw.RouterID
	for _, path := range a.Paths {
		if path.Active && !slices.EqualFunc(path.Hops, frame.via, func(id pw.RouterID, p *node) bool { return id == p.id }) {
			w.Errorf("%s shows the path %v, which its frames do not take", a.Name, path.Hops)
		}
		if path.State != report.Down {
			healthy = append(healthy, path.Hops)
		}
	}
	if a.Reason != "" || b.Reason != "" {
		return // a change has been refused, and the old paths stay
	}
	if a.Protection != b.Protection || len(a.Paths) != len(b.Paths) {
		w.Errorf("at %v the ends of %s differ:\n%q %+v\n%q %+v", w.now, a.Name, a.Protection, a.Paths, b.Protection, b.Paths)
	}
	requested := max(c.configs[0].Backup, c.configs[1].Backup)
	if want := map[string]int{"protected": 2, "unprotected": 1, "": 1}[a.Protection]; len(healthy) != want || (a.Protection == "") != (requested == config.NoBackup) {
		w.Errorf("at %v %s requests backup %v, and is %q with the paths %+v", w.now, a.Name, requested, a.Protection, a.Paths)
	} else if want == 2 && requested == config.DisjointBackup && slices.ContainsFunc(healthy[0], func(id pw.RouterID) bool { return slices.Contains(healthy[1], id) }) {
		w.Errorf("the paths of %s are not disjoint: %v", a.Name, healthy)
	}
}

// countPairs counts the pseudowires that could have a disjoint backup, and names those of them that lack it.
func (w *world) countPairs() (pairs int, missed []string) {
	for _, c := range w.circuits {
		if max(c.configs[0].Backup, c.configs[1].Backup) != config.DisjointBackup || w.disjointPaths(c) < 2 {
			continue
		}
		pairs++
		if p := c.ends[0].pseudowire(c.configs[0].Name); p.Protection != "protected" {
			missed = append(missed, p.Name)
		}
	}
	return pairs, missed
}

func (w *world) checkNothingLeft() {
	for _, c := range w.circuits {
		first := w.rand.IntN(2)
		w.unprovision(c, first)
		w.run(time.Duration(w.rand.IntN(500)) * time.Millisecond)
		w.unprovision(c, 1-first)
	}
	w.run(settleTime)
	for _, p := range w.nodes {
		if left := p.leftovers(); left != "" {
			w.Errorf("after deletion %s still has %s", p.name, left)
		}
		for key := range p.records {
			if key.table != record.Peers && key.table != record.PeerStates && key.table != record.Counters {
				w.Errorf("after deletion %s still has the record %v", p.name, key)
			}
		}
	}
	if len(w.queue) > 0 {
		w.Errorf("after deletion %d timers still run", len(w.queue))
	}
}
