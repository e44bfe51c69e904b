package bfd

import (
	"container/heap"
	"context"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/mspw/mspw/internal/pw"
)

const (
	// pathStartTime is the least time that a path's session gets to come up, if it is expected to.
	pathStartTime = 5 * time.Second
	// stopTime is the most that Run spends on sending AdminDown when it ends.
	stopTime = 500 * time.Millisecond
)

// VCCV runs the sessions in pseudowires' control channels (RFC 5885), one for each path.
// It has no socket. Its methods are safe for concurrent use.
type VCCV struct {
	send    func(*pw.VCCVSession, []byte) error
	log     *slog.Logger
	wake    chan struct{}
	changed chan struct{}

	mu              sync.Mutex
	byID            map[pw.VCCVSessionID]*path
	byLabel         map[pw.Label][]*path // by the label that we receive with
	byDiscriminator map[uint32]*path
	shares          map[pw.RouterID]*share
	floor           time.Duration // the shortest interval that the number of all sessions allows
	timers          timers
	wakeAt          time.Time // when Run will next look at the timers
	verdicts        map[pw.VCCVSessionID]pw.Verdict
	warned          time.Time // when we last logged that intervals are lengthened
	buffer          []byte
}

// path is the session of one path of a pseudowire.
type path struct {
	*session
	config pw.VCCVSession
	share  *share

	// farDiscriminator is the last one that the far end used. Unlike the session, we keep it after the detection time.
	farDiscriminator uint32
	reported         pw.Verdict
	sendError        error
	adminDownsLeft   int // After this many more packets, a session that was removed is forgotten.

	turn     time.Time // If it is set, a packet is due and must wait until then.
	due      time.Time
	position int // its index in the timers
}

// PathState is the state of a path's session.
type PathState struct {
	State
	Session pw.VCCVSession
	// Detection is the detection time that the two ends have negotiated. It is zero unless the session is up.
	Detection time.Duration
	// Lengthened is the interval that we ask for, if too many sessions run for the configured one. Otherwise it is zero.
	Lengthened time.Duration
}

// NewVCCV returns a VCCV with no sessions. It gives each Control packet to send, which must neither block nor keep it.
func NewVCCV(send func(session *pw.VCCVSession, control []byte) error, log *slog.Logger) *VCCV {
	return &VCCV{
		send:            send,
		log:             log,
		wake:            make(chan struct{}, 1),
		changed:         make(chan struct{}, 1),
		byID:            map[pw.VCCVSessionID]*path{},
		byLabel:         map[pw.Label][]*path{},
		byDiscriminator: map[uint32]*path{},
		shares:          map[pw.RouterID]*share{},
		verdicts:        map[pw.VCCVSessionID]pw.Verdict{},
	}
}

// Watch adds, changes and removes sessions. A removed session sends AdminDown only if hasLabels says that its labels
// still lead to the far end. Otherwise they may soon be another pseudowire's, and the far end is right to see a failure.
func (v *VCCV) Watch(changes []pw.VCCVSession, hasLabels func(pw.VCCVSessionID) bool) {
	v.watch(changes, hasLabels, time.Now())
	signal(v.wake)
}

func (v *VCCV) watch(changes []pw.VCCVSession, hasLabels func(pw.VCCVSessionID) bool, now time.Time) {
	v.mu.Lock()
	var longest time.Duration
	for _, config := range changes {
		p := v.byID[config.ID]
		switch {
		case config.Interval != 0:
			v.set(config, now)
		case p == nil:
		case p.hasRemote() && hasLabels(config.ID):
			v.turnOff(p, multiplier, now)
		default:
			v.forget(p)
		}
	}
	v.shareOut(now)
	for _, config := range changes {
		if p := v.byID[config.ID]; p != nil {
			longest = max(longest, p.lengthened())
		}
	}
	sessions := len(v.byID)
	mustWarn := longest != 0 && now.Sub(v.warned) >= logInterval
	if mustWarn {
		v.warned = now
	}
	v.mu.Unlock()
	if mustWarn {
		v.log.Warn("VCCV BFD runs at longer intervals than configured, because there are so many sessions", "sessions", sessions, "interval", longest)
	}
}

// set adds a session, or changes one without disturbing it.
func (v *VCCV) set(config pw.VCCVSession, now time.Time) {
	p := v.byID[config.ID]
	if p != nil && p.state == adminDown {
		v.forget(p)
		p = nil
	}
	if p == nil {
		p = v.add(config)
	}
	if p.config.Peer != config.Peer {
		v.leaveShare(p)
		v.joinShare(p, config.Peer)
	}
	p.config = config
	p.setInterval(v.allowedInterval(p))
	if config.Expected {
		p.expectUpBy(p.startDeadline(now))
	} else {
		p.stopExpecting()
	}
	v.timers.set(p, now)
}

func (v *VCCV) add(config pw.VCCVSession) *path {
	p := &path{session: newSession(config.Interval), config: config}
	for v.byDiscriminator[p.discriminator] != nil {
		p.session = newSession(config.Interval)
	}
	v.byID[config.ID] = p
	v.byLabel[config.ID.In] = append(v.byLabel[config.ID.In], p)
	v.byDiscriminator[p.discriminator] = p
	v.joinShare(p, config.Peer)
	heap.Push(&v.timers, p)
	return p
}

// startDeadline leaves time for the three packets of the handshake, and for one that is lost.
func (p *path) startDeadline(now time.Time) time.Time {
	return now.Add(max(pathStartTime, 4*p.configured))
}

// turnOff has a session send AdminDown so many times, and then end.
func (v *VCCV) turnOff(p *path, packets int, now time.Time) {
	p.enter(adminDown, disabled, "")
	p.adminDownsLeft = packets
	delete(v.verdicts, p.config.ID)
	v.timers.set(p, now)
}

func (v *VCCV) forget(p *path) {
	id := p.config.ID
	delete(v.byID, id)
	delete(v.byDiscriminator, p.discriminator)
	delete(v.verdicts, id)
	v.byLabel[id.In] = slices.DeleteFunc(v.byLabel[id.In], func(other *path) bool { return other == p })
	if len(v.byLabel[id.In]) == 0 {
		delete(v.byLabel, id.In)
	}
	v.leaveShare(p)
	heap.Remove(&v.timers, p.position)
}

// Changed returns a channel that is signalled when TakeVerdicts has something to return.
func (v *VCCV) Changed() <-chan struct{} { return v.changed }

// TakeVerdicts returns the verdicts that have changed since the last call. A new session is Undecided, which is not reported.
func (v *VCCV) TakeVerdicts() []pw.VCCVVerdict {
	v.mu.Lock()
	defer v.mu.Unlock()
	verdicts := make([]pw.VCCVVerdict, 0, len(v.verdicts))
	for id, verdict := range v.verdicts {
		verdicts = append(verdicts, pw.VCCVVerdict{ID: id, Verdict: verdict})
	}
	clear(v.verdicts)
	return verdicts
}

// State returns the state of a session, if there is one.
func (v *VCCV) State(id pw.VCCVSessionID) (state PathState, found bool) {
	v.mu.Lock()
	defer v.mu.Unlock()
	p := v.byID[id]
	if p == nil || p.state == adminDown {
		return PathState{}, false
	}
	state = PathState{State: p.summarize(p.sendError).describe(), Session: p.config, Lengthened: p.lengthened()}
	if state.Up {
		state.Detection = p.detectionTime()
	}
	return state, true
}

// Run runs the timers of all the sessions until ctx ends. Then each session that is up sends AdminDown,
// because frames are still forwarded while the daemon restarts, and the far end's other paths end here too.
func (v *VCCV) Run(ctx context.Context) {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for ctx.Err() == nil {
		select {
		case <-ctx.Done():
		case <-v.wake:
		case <-timer.C:
		}
		wait, _ := v.step(time.Now())
		timer.Reset(wait)
	}
	v.stop(time.Now())
	deadline := time.Now().Add(stopTime)
	for {
		wait, sessions := v.step(time.Now())
		if sessions == 0 || wait > time.Until(deadline) {
			return
		}
		time.Sleep(wait)
	}
}

// stop ends every session. One that is not up sends nothing, since AdminDown would hide its failure from the far end.
func (v *VCCV) stop(now time.Time) {
	v.mu.Lock()
	defer v.mu.Unlock()
	for _, p := range v.byID {
		if p.state == up {
			v.turnOff(p, 1, now)
		} else {
			v.forget(p)
		}
	}
}

// step runs the sessions whose timers have expired. It returns the time until the next one, and how many sessions there are.
func (v *VCCV) step(now time.Time) (wait time.Duration, sessions int) {
	v.mu.Lock()
	defer v.mu.Unlock()
	before := len(v.byID)
	for len(v.timers) > 0 && !v.timers[0].due.After(now) {
		v.run(v.timers[0], now)
	}
	if len(v.byID) != before {
		v.shareOut(now)
	}
	wait = time.Hour
	if len(v.timers) > 0 {
		wait = v.timers[0].due.Sub(now)
	}
	v.wakeAt = now.Add(wait)
	return wait, len(v.byID)
}

// run handles one session's timers, sends what is due and may be sent, and sets its next timer.
func (v *VCCV) run(p *path, now time.Time) {
	p.expire(now)
	for p.hasPacketDue(now) && p.takeTurn(now) {
		next, _ := p.transmit(now)
		v.buffer = next.appendTo(v.buffer[:0])
		p.sendError = v.send(&p.config, v.buffer)
		if p.state == adminDown {
			p.adminDownsLeft--
		}
	}
	switch {
	case p.state == adminDown && !p.sendNow && (p.adminDownsLeft <= 0 || !p.sendsPeriodically()):
		v.forget(p)
		return
	case p.state != adminDown && p.verdict != p.reported:
		p.reported = p.verdict
		v.verdicts[p.config.ID] = p.verdict
		signal(v.changed)
	}
	v.timers.set(p, p.nextTimer(now))
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
