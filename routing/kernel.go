package routing

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/mspw/mspw/internal/pw"
)

const (
	// maxWatched bounds the targets whose kernel routes are read again after the kernel's table has changed.
	maxWatched = 1024
	// maxKernelRoutes bounds the kernel routes that the table keeps. Beyond it, the table starts afresh.
	maxKernelRoutes = 65536
)

// kernelRoute returns the next hops of the kernel's route to a target, and whether they are known.
func (t *Table) kernelRoute(target pw.RouterID) (hops []netip.Addr, known bool) {
	hops, known = t.kernelRoutes[target]
	switch {
	case known || target == 0: // No route leads to the zero address.
		return hops, true
	case t.askKernel == nil:
		return nil, false
	}
	hops = t.askKernel(target.Addr())
	t.SetKernelRoutes(map[pw.RouterID][]netip.Addr{target: hops})
	return hops, true
}

// SetKernelRoutes gives the next hops of the kernel's IP routes to some targets. It returns whether a known route has changed.
func (t *Table) SetKernelRoutes(routes map[pw.RouterID][]netip.Addr) (changed bool) {
	for target, hops := range routes {
		if before, known := t.kernelRoutes[target]; known && !slices.Equal(before, hops) {
			changed = true
		}
	}
	if len(t.kernelRoutes) >= maxKernelRoutes {
		clear(t.kernelRoutes)
		changed = true // A later change to a forgotten route would go unnoticed.
	}
	maps.Copy(t.kernelRoutes, routes)
	return changed
}

// ExpireKernelRoutes follows a change of the kernel's table. It returns the targets
// whose routes should be read again and given to SetKernelRoutes. If they are too
// many, it forgets every route instead, and the caller must assume that all have changed.
func (t *Table) ExpireKernelRoutes() (targets []pw.RouterID, forgotten bool) {
	if len(t.kernelRoutes) >= maxWatched {
		clear(t.kernelRoutes)
		return nil, true
	}
	return slices.Sorted(maps.Keys(t.kernelRoutes)), false
}

// KernelChanged asks the function that was given to New again, and reports whether the route to any target in use has changed.
func (t *Table) KernelChanged() (changed bool) {
	targets, forgotten := t.ExpireKernelRoutes()
	if forgotten || t.askKernel == nil {
		return forgotten
	}
	routes := map[pw.RouterID][]netip.Addr{}
	for _, target := range targets {
		routes[target] = t.askKernel(target.Addr())
	}
	return t.SetKernelRoutes(routes)
}
