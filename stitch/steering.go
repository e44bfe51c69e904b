package stitch

import (
	"math/rand/v2"
	"sync"
	"time"

	"github.com/mspw/mspw/internal/pw"
)

// bfdDwell returns how long a tunnel stays on a next hop where BFD does not come up. A session that is down sends
// about one packet a second and needs three. The time is random so that the two ends do not move in lockstep.
func bfdDwell() time.Duration { return 3*time.Second + rand.N(2*time.Second) }

// SetBFDFailures replaces the set of peers whose BFD session has failed. While such a peer is no target of the
// tunnel echo, its tunnel tries the route's usable next hops in turn, for about 4 s each.
func (p *Plane) SetBFDFailures(peers []pw.RouterID) {
	var failed map[pw.RouterID]bool
	for _, peer := range peers {
		failed = addToSet(failed, peer)
	}
	p.steering.mu.Lock()
	defer p.steering.mu.Unlock()
	p.steering.next.bfdFailed = failed
	p.steering.wake.raise()
}

// hopAction is what the tunnel echo wants done with a next hop.
type hopAction uint8

const (
	confirmHop hopAction = iota // It has answered, so it may carry customers' frames.
	leaveHop                    // It has failed, so it is no longer confirmed, and another one should be tried.
)

// hopRequest lapses if the tunnel has moved to another next hop meanwhile.
type hopRequest struct {
	hop    bpfHop
	action hopAction
}

// findings is what the tunnel echo and BFD have to say about the tunnels' next hops.
type findings struct {
	requests  map[pw.RouterID]hopRequest // the latest for each peer
	echoPeers map[pw.RouterID]bool       // nil while this machine does not probe
	bfdFailed map[pw.RouterID]bool
}

// steering passes findings to the host, so that those who make them need not wait for host.mu.
type steering struct {
	wake signal

	mu   sync.Mutex
	next findings
}

func newSteering() *steering { return &steering{wake: newSignal()} }

func (s *steering) request(peer pw.RouterID, hop bpfHop, action hopAction) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.next.requests == nil {
		s.next.requests = make(map[pw.RouterID]hopRequest)
	}
	s.next.requests[peer] = hopRequest{hop, action}
	s.wake.raise()
}

func (s *steering) setEchoPeers(targets []pw.EchoTarget) {
	var peers map[pw.RouterID]bool
	if targets != nil {
		peers = make(map[pw.RouterID]bool, len(targets))
	}
	for _, target := range targets {
		peers[target.Peer] = true
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.next.echoPeers = peers
	s.wake.raise()
}

func (s *steering) take() findings {
	s.mu.Lock()
	defer s.mu.Unlock()
	f := s.next
	s.next.requests = nil
	return f
}

// followSteering changes the tunnels' next hops as the tunnel echo and BFD ask.
func (p *Plane) followSteering() {
	var again <-chan time.Time
	for {
		select {
		case <-p.done:
			return
		case <-p.steering.wake:
		case <-again:
		}
		f := p.steering.take()
		p.host.steer(&f)
		again = nil
		if len(f.bfdFailed) > 0 {
			again = time.After(retryInterval / 4)
		}
	}
}

func (h *host) steer(f *findings) {
	h.mu.Lock()
	defer h.mu.Unlock()
	changed := false
	for _, t := range h.tunnels {
		tunnelChanged := h.steerTunnel(t, f)
		changed = changed || tunnelChanged
	}
	if changed {
		h.configureLinks()
	}
}

// steerTunnel reports whether the tunnel's state or interfaces have changed.
func (h *host) steerTunnel(t *tunnel, f *findings) bool {
	current, _ := h.tables.tunnels[t.slot].current()
	request, requested := f.requests[t.Peer]
	requested = requested && request.hop.routeFields() == current.routeFields()
	hasEcho := f.echoPeers[t.Peer]
	failed := requested && request.action == leaveHop

	hop := current
	switch {
	case !hop.needsEcho():
	case failed, f.echoPeers != nil && !hasEcho:
		hop.setConfirmed(false)
	case requested:
		hop.setConfirmed(true)
	}
	h.setHop(t, hop)
	changed := hop != current

	failedByBFD := f.bfdFailed[t.Peer] && !hasEcho && time.Now().After(t.bfdDeadline)
	if t.state.Multipath && (failed || failedByBFD) {
		moved := h.resolveInOrder(t, currentLast)
		changed = changed || moved
	}
	return changed
}
