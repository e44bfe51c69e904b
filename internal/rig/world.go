package rig

import (
	"net/netip"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/engine"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/segment"
)

// maxTicks stops a Wait in which some timer keeps firing.
const maxTicks = 1000

// Wait moves the clock on, and stops at each deadline on the way.
func Wait(d time.Duration) Step {
	return func(r *Rig) {
		e := r.Table.Engine
		end := e.Now() + d
		for range maxTicks {
			next := max(e.Now(), min(r.Role.Deadline(), r.Table.Deadline(), e.Deadline()))
			e.SetClock(engine.Clock{Now: min(next, end)})
			if next > end {
				return
			}
			r.take((*Rig).tick)
		}
		r.t.Fatalf("more than %d deadlines in %v", maxTicks, d)
	}
}

func (r *Rig) tick() {
	relieved := r.Table.TakeRelief()
	if relieved {
		r.Table.NetworkChanged()
	}
	r.Role.Tick()
	r.Table.Tick()
	r.Table.Engine.Tick()
}

// Route makes the only route one that covers every address. The kernel has none.
func Route(via ...pw.RouterID) Step { return setRoute(pw.Prefix{}, via) }

// AIIRoute makes the only route one that covers every AII. The kernel has none.
func AIIRoute(via ...pw.RouterID) Step { return setRoute(pw.Prefix{IsAII: true}, via) }

func setRoute(to pw.Prefix, via []pw.RouterID) Step {
	return func(r *Rig) {
		r.Table.Routes.SetRoutes([]config.Route{{To: to, Via: via}})
		r.Table.SetKernelRoutes(map[pw.RouterID][]netip.Addr{Low: nil, High: nil})
	}
}

// KernelRoute gives the next hops of the kernel's route to a target.
func KernelRoute(target pw.RouterID, via ...pw.RouterID) Step {
	var hops []netip.Addr
	for _, peer := range via {
		hops = append(hops, peer.Addr())
	}
	return func(r *Rig) { r.Table.SetKernelRoutes(map[pw.RouterID][]netip.Addr{target: hops}) }
}

// Limit sets the bandwidth of the tunnel to a peer.
func Limit(peer pw.RouterID, bandwidth pw.Bandwidth) Step {
	return func(r *Rig) { r.Table.SetPeer(config.Peer{Address: peer, Bandwidth: bandwidth}) }
}

// TunnelFails breaks the tunnel to a peer.
func TunnelFails(peer pw.RouterID) Step {
	return func(r *Rig) {
		r.Table.SetReachability(peer, segment.Reachability{Tunnel: pw.TunnelState{Fault: "the link is down"}})
	}
}

// TunnelRecovers undoes TunnelFails.
func TunnelRecovers(peer pw.RouterID) Step {
	return func(r *Rig) { r.Table.SetReachability(peer, segment.Reachability{}) }
}

// SessionEnds ends the LDP session with a peer, without graceful restart.
func SessionEnds(peer pw.RouterID) Step {
	return func(r *Rig) { r.Table.SessionDown(peer, true) }
}
