package pe

import (
	"net/netip"
	"time"

	"github.com/mspw/mspw/internal/engine"
	"github.com/mspw/mspw/internal/pw"
)

// kernelInterval spaces the checks of the kernel's routes, which on a border router change all the time.
const kernelInterval = 250 * time.Millisecond

// Interfaces gives the state of every interface, by name.
type Interfaces map[string]pw.Port

func (in Interfaces) apply(p *PE) {
	p.upe.SetInterfaces(in)
}

// RefusedEntries gives all the labels whose entries the kernel has refused, and why.
type RefusedEntries map[pw.Label]string

func (in RefusedEntries) apply(p *PE) {
	p.table.SetRefusedEntries(in)
}

// KernelRoutes gives the next hops of the kernel's IP routes to some targets.
// As the answer to Ready.RouteQueries it must name each of them, also one without a route.
type KernelRoutes map[pw.RouterID][]netip.Addr

func (KernelRoutes) resumes() {}

func (in KernelRoutes) apply(p *PE) {
	changed := p.table.SetKernelRoutes(in)
	if changed {
		p.retryFailed()
	}
}

// KernelRoutesChanged says that the kernel's IP routes are not as they were. A Tick then asks again for those in use.
type KernelRoutesChanged struct{}

func (KernelRoutesChanged) apply(p *PE) {
	p.kernel.changed = true
}

// kernelWatch times the next check of the kernel's routes.
type kernelWatch struct {
	changed   bool
	notBefore engine.Time
}

func (k *kernelWatch) deadline() engine.Time {
	if !k.changed {
		return engine.Never
	}
	return k.notBefore
}

// checkKernelRoutes asks again for the routes that are in use, if a check is due.
func (p *PE) checkKernelRoutes() {
	now := p.engine.Now()
	if p.kernel.deadline() > now {
		return
	}
	p.kernel = kernelWatch{notBefore: now + kernelInterval}
	targets, forgotten := p.table.Routes.ExpireKernelRoutes()
	for _, target := range targets {
		p.table.AskForRoute(target)
	}
	if forgotten {
		p.retryFailed()
	}
}
