package sim

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// rerouteTime is how long a routed pseudowire may take to go round a cut link, detection included.
const rerouteTime = 3 * time.Second

// routedWorld is a random network with aii pseudowires. Each PE's AII routes lead to its neighbours that are nearer to the target.
type routedWorld struct {
	*world
	nextHops map[[2]*node][]*node // By PE and target.
	reroutes int                  // It counts the pseudowires that have gone round a cut link.
}

func TestRandomRoutedNetworks(t *testing.T) {
	reroutes := 0
	for seed := range forEachSeed {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			w := newRoutedWorld(t, seed)
			w.run(time.Second)
			for _, c := range w.circuits {
				w.provision(c, 0)
				w.provision(c, 1)
			}
			w.run(settleTime)
			w.checkRouted()
			for range 3 {
				w.cutLinkInUse()
			}
			for range 2 {
				w.churnWith(w.disturbRouted)
				w.run(settleTime)
				w.checkRouted()
			}
			w.forgetRoutes()
			w.checkNothingLeft()
			reroutes += w.reroutes
		})
	}
	t.Logf("%d pseudowires went round a cut link", reroutes)
	if reroutes == 0 && *onlySeed == 0 {
		t.Error("the networks test too little")
	}
}

func newRoutedWorld(t *testing.T, seed uint64) *routedWorld {
	w := &routedWorld{world: newWorldOfSize(t, seed, allOfThisRelease, 6+int(seed%19)), nextHops: map[[2]*node][]*node{}}
	for _, p := range w.nodes {
		for i := range w.peers[p] {
			w.peers[p][i].Gateway = false
		}
		w.must(p.edit(config.Edit{Put: config.Document{Peers: w.peers[p]}}))
	}
	for _, target := range w.edge {
		w.findNextHops(target)
	}
	w.addRoutes()
	for _, c := range w.circuits {
		for i := range c.configs {
			old := c.configs[i]
			c.configs[i] = config.Pseudowire{
				Name: old.Name, Interface: old.Interface, VLAN: old.VLAN, Bandwidth: old.Bandwidth, Signaling: config.AII,
				SAII: pw.AII{Prefix: c.ends[i].id, ACID: uint32(old.ID)}.Identifier(),
				TAII: pw.AII{Prefix: c.ends[1-i].id, ACID: uint32(old.ID)}.Identifier(),
			}
		}
	}
	if *traceID != 0 {
		w.tap = func(from, to *node, m *pw.Message) {
			_, saii, _ := m.FEC.AI.Split()
			if aii, _ := saii.AII(); aii.ACID == uint32(*traceID) {
				t.Logf("%v %s > %s  %s", w.now, from.name, to.name, w.describe(m))
			}
		}
	}
	return w
}

// findNextHops searches outwards from a target, through S-PEs only.
func (w *routedWorld) findNextHops(target *node) {
	distance := map[*node]int{target: 0}
	for queue := []*node{target}; len(queue) > 0; queue = queue[1:] {
		near := queue[0]
		for _, p := range w.nodes {
			if p.links[near.id] == nil {
				continue
			}
			if _, seen := distance[p]; !seen {
				distance[p] = distance[near] + 1
				if p.config.Transit {
					queue = append(queue, p)
				}
			}
			// A U-PE is on nobody's way, so it may use every S-PE.
			if distance[p] > distance[near] || !p.config.Transit && p != target {
				key := [2]*node{p, target}
				w.nextHops[key] = append(w.nextHops[key], near)
			}
		}
	}
}

func (w *routedWorld) addRoutes() {
	for _, p := range w.nodes {
		var routes []config.Route
		for _, target := range w.edge {
			route := config.Route{To: pw.Prefix{IsAII: true, Base: pw.AII{Prefix: target.id}, Bits: 64}}
			for _, hop := range w.nextHops[[2]*node{p, target}] {
				route.Via = append(route.Via, hop.id)
			}
			if len(route.Via) > 0 {
				routes = append(routes, route)
			}
		}
		w.must(p.edit(config.Edit{Put: config.Document{Routes: routes}}))
	}
}

func (w *routedWorld) forgetRoutes() {
	for _, p := range w.nodes {
		var names config.Names
		for _, route := range p.pe.Routes() {
			names.Routes = append(names.Routes, route.To)
		}
		w.must(p.edit(config.Edit{Delete: names}))
	}
}

// feasible reports whether the routes lead from the active end to the other, over links that work and have the bandwidth.
func (w *routedWorld) feasible(c *circuit) bool {
	active := 0
	if c.ends[0].id < c.ends[1].id {
		active = 1
	}
	settings, target := &c.configs[active], c.ends[1-active]
	service := pw.Service{AI: pw.NewAI("", settings.SAII, settings.TAII)}
	carries := func(a, b *node) bool {
		return !a.links[b.id].cut && min(a.pe.Available(b.id, service), b.pe.Available(a.id, service)) >= settings.Bandwidth
	}
	var leads func(p *node) bool
	leads = func(p *node) bool {
		return p == target || slices.ContainsFunc(w.nextHops[[2]*node{p, target}], func(hop *node) bool { return carries(p, hop) && leads(hop) })
	}
	// Two ends that are peers keep to their own tunnel while it works, even if it is full.
	if l := c.ends[0].links[c.ends[1].id]; l != nil && !l.cut && w.limited {
		return carries(c.ends[0], c.ends[1])
	}
	return leads(c.ends[active])
}

func (w *routedWorld) isUp(c *circuit) bool {
	a, b := c.ends[0].pseudowire(c.configs[0].Name), c.ends[1].pseudowire(c.configs[1].Name)
	return a.State == report.Up && b.State == report.Up
}

func (w *routedWorld) checkFeasibleIsUp(c *circuit) {
	if name := c.configs[0].Name; !w.isUp(c) && w.feasible(c) {
		w.Fatalf("at %v %s is feasible, but %s says %+v and %s says %+v",
			w.now, name, c.ends[0].name, c.ends[0].pseudowire(name).Condition, c.ends[1].name, c.ends[1].pseudowire(name).Condition)
	}
}

// checkRouted checks that what is feasible is up, and that each PE has reserved what it sends.
func (w *routedWorld) checkRouted() {
	w.checkSafe()
	w.checkTruth()
	load := map[[2]*node]pw.Bandwidth{}
	for _, c := range w.circuits {
		w.checkFeasibleIsUp(c)
		if !w.isUp(c) || c.ends[0].pseudowire(c.configs[0].Name).Reason+c.ends[1].pseudowire(c.configs[1].Name).Reason != "" {
			continue
		}
		if prefer := c.configs[0].ControlWord == config.On && c.configs[1].ControlWord == config.On; prefer != c.ends[0].pseudowire(c.configs[0].Name).Local.ControlWord {
			w.Errorf("at %v the ends of %s have the control word %v and %v, but do not use it accordingly", w.now, c.configs[0].Name, c.configs[0].ControlWord, c.configs[1].ControlWord)
		}
		way := slices.Concat(c.ends[:1], c.ends[0].frame(c.attachment()).via, c.ends[1:])
		for i := range way[1:] {
			load[[2]*node{way[i], way[i+1]}] += c.configs[0].Bandwidth
			load[[2]*node{way[i+1], way[i]}] += c.configs[0].Bandwidth
		}
	}
	for hop, rate := range load {
		if reserved := hop[0].peer(hop[1].id).Reserved; reserved < rate {
			w.Errorf("%s sends %v to %s, and has reserved %v", hop[0].name, rate, hop[1].name, reserved)
		}
	}
	for _, p := range w.nodes {
		p.checkConsistent()
	}
}

// cutLinkInUse cuts a link on a pseudowire's path for a while. The pseudowire must go round it at once, if it can.
func (w *routedWorld) cutLinkInUse() {
	c := pick(w.world, w.circuits)
	if !w.isUp(c) {
		return
	}
	way := slices.Concat(c.ends[:1], c.ends[0].frame(c.attachment()).via, c.ends[1:])
	i := w.rand.IntN(len(way) - 1)
	l := way[i].links[way[i+1].id]
	if *traceID != 0 {
		w.Logf("%v cut %s-%s", w.now, l.ends[0].name, l.ends[1].name)
	}
	l.setCut(true)
	w.run(rerouteTime)
	w.checkFeasibleIsUp(c)
	if w.isUp(c) {
		w.reroutes++
	}
	l.setCut(false)
	w.run(settleTime)
	w.checkRouted()
}

// disturbRouted is disturbBy for pseudowires that have no backup, in a network whose routes stay.
func (w *routedWorld) disturbRouted() {
	const changesProtection, rebuilds = 9, 13
	what := w.rand.IntN(rebuilds)
	if what != changesProtection {
		w.disturbBy(what)
		return
	}
	c, end := pick(w.world, w.circuits), w.rand.IntN(2)
	if c.ends[end].pe != nil {
		c.configs[end].ControlWord = config.Toggle(w.rand.IntN(2))
		w.provision(c, end)
	}
}
