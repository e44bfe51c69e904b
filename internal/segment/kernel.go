package segment

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/routing"
)

// routeQueries is the kernel routes that owners wait for. It lasts only until the answers come, which is before the next input.
type routeQueries struct {
	targets map[pw.RouterID]bool
	owners  []*Owner
}

// NextHops chooses an owner's next hops. If the choice needs a kernel route that
// is not known, its Awaits field says so. The table then asks for that route,
// and runs the owner again when the answer has come.
func (t *Table) NextHops(o *Owner, q routing.Query) routing.Choice {
	choice := t.Routes.NextHops(q)
	if choice.Awaits != 0 {
		t.AskForRoute(choice.Awaits)
		t.routeQueries.owners = append(t.routeQueries.owners, o)
	}
	return choice
}

// AskForRoute adds a target to RouteQueries.
func (t *Table) AskForRoute(target pw.RouterID) {
	if t.routeQueries.targets == nil {
		t.routeQueries.targets = map[pw.RouterID]bool{}
	}
	t.routeQueries.targets[target] = true
}

// AwaitsRoutes reports whether RouteQueries has anything to return.
func (t *Table) AwaitsRoutes() bool { return len(t.routeQueries.targets) > 0 }

// RouteQueries returns the targets whose kernel routes are wanted.
func (t *Table) RouteQueries() []pw.RouterID {
	if !t.AwaitsRoutes() {
		return nil
	}
	return slices.Sorted(maps.Keys(t.routeQueries.targets))
}

// SetKernelRoutes answers RouteQueries with the next hops for each target, and
// runs the owners that waited. It returns whether a route that was known has changed.
func (t *Table) SetKernelRoutes(routes map[pw.RouterID][]netip.Addr) (changed bool) {
	changed = t.Routes.SetKernelRoutes(routes)
	waiting := t.routeQueries.owners
	t.routeQueries = routeQueries{}
	for _, o := range waiting {
		o.Run()
	}
	return changed
}

// SetRefusedEntries says which labels' entries the kernel has refused, and why.
func (t *Table) SetRefusedEntries(refused map[pw.Label]string) {
	before := t.refusedEntries
	t.refusedEntries = refused
	for _, labels := range [...]map[pw.Label]string{before, refused} {
		for label := range labels {
			if s := t.ByLabel(label); s != nil && before[label] != refused[label] {
				s.owner.Run()
			}
		}
	}
	if len(refused) == 0 {
		return
	}
	for _, p := range t.peersByAge {
		if p.echoRefused() {
			p.reconcile()
		}
	}
}

// Fault returns the status bits for what has failed at this PE on the way to the segment's peer.
func (s *Segment) Fault() pw.Status {
	if refused := s.peer.table.refusedEntries; len(refused) > 0 && refused[s.RxLabel()] != "" {
		return s.peer.fault | pw.PSNReceiveFault
	}
	return s.peer.fault
}
