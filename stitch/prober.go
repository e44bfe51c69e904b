package stitch

import (
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/pw"
)

const (
	echoACH = 0x10007ff8 // as in bpf/echo.h
	// echoTTL lets a probe through the peer's swap and no further, whatever a stale label has come to mean.
	echoTTL = 2
	// minEchoInterval keeps a caller's mistake from using a whole core.
	minEchoInterval = time.Millisecond
	// echoSendBuffer holds a probe to every peer, beside those that wait in the queue of a link that is stuck.
	echoSendBuffer = 4 << 20
)

var errNoNextHop = errors.New("the tunnel has no next hop")

// SetEchoes replaces the set of peers that the tunnel echo probes. On return, State.Echoes has them.
// A target keeps its verdict unless its label has changed. The answers need an EchoEntry for our return label.
//
// A list that is not nil, even an empty one, also says that the other peers have no echo. Their tunnels
// stop using labels that only the echo could confirm. Nil says that this machine does not probe now,
// as before the first call and after Close. Whatever the echo has confirmed then stays in use.
func (p *Plane) SetEchoes(targets []pw.EchoTarget) {
	if !p.lockOpen() {
		return
	}
	defer p.unlockOpen()
	p.prober.setTargets(targets)
}

// OtherProbes counts the probes that a peer has sent back with our router ID, and that this machine was not waiting for.
// A few are late answers. A count that keeps growing shows that another machine probes under this router ID.
func (p *Plane) OtherProbes(peer pw.RouterID) uint64 {
	if !p.lockOpen() {
		return 0
	}
	defer p.unlockOpen()
	p.prober.mu.Lock()
	defer p.prober.mu.Unlock()
	t := p.prober.targets[peer]
	if t == nil || t.slot == 0 {
		return 0
	}
	return atomic.LoadUint64(&p.prober.entry(t).OtherProbes)
}

// prober sends the probes of the tunnel echo to all peers, and publishes the verdicts.
// It never waits for netlink or host.mu: it leaves changes of next hops to steering.
type prober struct {
	plane  *Plane
	socket int // an AF_PACKET socket that only sends
	epoch  time.Time
	wake   signal
	// active is false while old tables forward, because their programs would not note the answers in ours.
	active atomic.Bool

	mu      sync.Mutex
	targets map[pw.RouterID]*echoTarget
}

// echoTarget is a peer that is being probed.
type echoTarget struct {
	echo
	peer    pw.RouterID
	label   pw.Label
	slot    uint16 // zero while the tunnel table has no room for the peer
	token   uint64 // our router ID and a random number
	hop     bpfHop // the tunnel's next hop at the last wake-up
	sendErr error  // why a probe last could not leave
	// liveness is what has been published. Its reason is that of the moment when the verdict changed.
	liveness pw.Liveness
}

func openProber(p *Plane) (*prober, error) {
	socket, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("open a packet socket for the tunnel echo: %w", err)
	}
	p.cleanup.add(func() { _ = unix.Close(socket) })
	if err := unix.SetsockoptInt(socket, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, echoSendBuffer); err != nil {
		p.cfg.Log.Debug("cannot enlarge the tunnel echo's send buffer", "error", err)
	}
	return &prober{plane: p, socket: socket, epoch: time.Now(), wake: newSignal()}, nil
}

func (p *prober) now() instant { return time.Since(p.epoch) + 1 }

func (p *prober) resume() {
	p.active.Store(true)
	p.wake.raise()
}

func (p *prober) setTargets(wanted []pw.EchoTarget) {
	p.mu.Lock()
	defer p.mu.Unlock()
	targets := make(map[pw.RouterID]*echoTarget, len(wanted))
	for _, want := range wanted {
		t := p.targets[want.Peer]
		if t == nil || t.label != want.Label {
			t = &echoTarget{peer: want.Peer, label: want.Label, liveness: pw.Liveness{Reason: "no probe has been answered yet"}}
		}
		t.grace = want.Grace
		t.setInterval(max(want.Interval, minEchoInterval))
		targets[want.Peer] = t
	}
	for peer, t := range p.targets {
		if targets[peer] != t && t.slot != 0 {
			atomic.StoreUint64(&p.entry(t).EchoToken, 0)
			p.plane.peers.release(t.slot)
		}
	}
	p.targets = targets
	p.publish()
	p.plane.steering.setEchoPeers(wanted)
	p.wake.raise()
}

func (p *prober) entry(t *echoTarget) *bpfTunnel { return &p.plane.tables.tunnels[t.slot] }

func (p *prober) publish() {
	echoes := make(map[pw.RouterID]pw.Liveness, len(p.targets))
	for peer, t := range p.targets {
		echoes[peer] = t.liveness
	}
	p.plane.publish(func(s *State) bool {
		changed := !maps.Equal(s.Echoes, echoes)
		s.Echoes = echoes
		return changed
	})
}

func (p *prober) run() {
	timer := time.NewTimer(math.MaxInt64)
	defer timer.Stop()
	for {
		select {
		case <-p.plane.done:
			return
		case <-p.wake:
		case <-timer.C:
		}
		if p.active.Load() {
			wakeAt := p.visitAll()
			timer.Reset(wakeAt - p.now())
		}
	}
}

// visitAll does what is due for every target, and returns when to wake next.
func (p *prober) visitAll() instant {
	p.mu.Lock()
	defer p.mu.Unlock()
	// The clock is read before the answers, so that a stall between the two cannot look like silence.
	now := p.now()
	wakeAt := instant(math.MaxInt64)
	changed := false
	for _, t := range p.targets {
		p.visit(t, now)
		if t.verdict != t.liveness.Verdict {
			t.liveness = pw.Liveness{Verdict: t.verdict, Reason: p.reason(t)}
			changed = true
		}
		wakeAt = min(wakeAt, t.sleep(now, t.hop.Unconfirmed != 0))
	}
	if changed {
		p.publish()
	}
	return wakeAt
}

func (p *prober) visit(t *echoTarget, now instant) {
	if t.slot == 0 {
		p.acquireSlot(t)
	}
	t.woke(now)
	p.followHop(t)
	answer := atomic.SwapUint64(&p.entry(t).EchoAnswer, 0)
	answered := answer != 0 && answer == t.token
	if answered {
		t.answered()
	}
	t.judge(now)

	switch {
	case answered && t.hop.Unconfirmed != 0:
		p.plane.steering.request(t.peer, t.hop, confirmHop)
	case t.leaveDue(now):
		p.plane.steering.request(t.peer, t.hop, leaveHop)
		t.askedToLeave()
	}
	if t.probeDue(now) {
		p.probe(t)
	}
}

func (p *prober) acquireSlot(t *echoTarget) {
	slot, err := p.plane.peers.acquire(t.peer)
	if err != nil {
		return // Slot zero has no next hop, and the tunnel's own fault says that the table is full.
	}
	t.slot = slot
	p.renewToken(t)
}

// renewToken disowns the probes that are still on their way.
func (p *prober) renewToken(t *echoTarget) {
	t.token = uint64(p.plane.cfg.RouterID)<<32 | uint64(1+rand.Uint32N(math.MaxUint32))
	atomic.StoreUint64(&p.entry(t).EchoToken, t.token)
}

// followHop reads the tunnel's next hop. A new one that has yet to prove itself is probed at once,
// and with a new token, so that a late answer through the last one does not count for it.
func (p *prober) followHop(t *echoTarget) {
	last := t.hop
	t.hop, _ = p.entry(t).current()
	if t.hop.Ifindex == 0 {
		return
	}
	// A working tunnel that is rerouted keeps its token. Otherwise a long round trip would look like a failure.
	rerouted := t.hop.routeFields() != last.routeFields()
	mustProve := t.verdict != pw.Working || t.hop.Unconfirmed != 0
	lostTrust := t.verdict == pw.Working && t.hop.Unconfirmed > last.Unconfirmed
	if rerouted && mustProve || lostTrust {
		p.renewToken(t)
		t.restartOnNewHop()
	}
}

func (p *prober) probe(t *echoTarget) {
	err := p.send(t)
	// The clock is read again, so that a probe that leaves late still gets its time.
	if err != nil {
		t.sendErr = err
		t.blocked(p.now())
	} else {
		t.sent(p.now(), rand.N(2) == 0)
	}
}

func (p *prober) send(t *echoTarget) error {
	if t.hop.Ifindex == 0 {
		return errNoNextHop
	}
	if err := checkLabel(t.label); err != nil {
		return err
	}
	payload := binary.BigEndian.AppendUint32(make([]byte, 0, 12), echoACH)
	payload = binary.BigEndian.AppendUint64(payload, t.token)
	// Because of the GAL, a stale label that is now a customer's never delivers the probe.
	err := sendLabelled(p.socket, &t.hop, payload, pack(t.label, 0)|echoTTL, galEntry)
	if errors.Is(err, unix.ENOBUFS) {
		return nil // The interface's queue has dropped the probe, as it would a frame. That is a loss on the way.
	}
	return err
}

func (p *prober) reason(t *echoTarget) string {
	switch t.failure {
	case unanswered:
		tunnel := p.plane.State().Tunnels[t.peer]
		if tunnel.Interface == "" {
			return fmt.Sprintf("%d probes had no answer", pw.DetectMultiplier)
		}
		return fmt.Sprintf("%d probes through %s to %s had no answer%s", pw.DetectMultiplier, tunnel.Interface, tunnel.NextHop, p.plane.host.blame(t.peer))
	case unsent:
		return fmt.Sprintf("no probe could be sent: %v", t.sendErr)
	default:
		return ""
	}
}
