package oam

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
	"github.com/mspw/mspw/internal/segment"
)

// maxWaiting bounds the requests that wait for an answer.
const maxWaiting = 1024

// tooLarge is the result of a request that our own link cannot carry.
const tooLarge = "too large to send"

// Route is what it takes to probe one path of a pseudowire.
type Route struct {
	report.Probe
	label       pw.Label
	path        pw.PathID
	controlWord bool
	flowLabel   bool
	fecs        []fec // These are what signalling has told us. There may be more segments.
}

// NewRoute returns the path of w that a probe asks for, or why it cannot be probed.
func NewRoute(segments segment.Reader, w *report.Pseudowire, probe report.Probe) (Route, error) {
	i := int(probe.Path) - 1
	if probe.Path == 0 {
		i = slices.IndexFunc(w.Paths, func(p report.Path) bool { return p.Active != probe.Backup && p.State != report.Down })
	}
	if i < 0 {
		i = slices.IndexFunc(w.Paths, func(p report.Path) bool { return p.Active != probe.Backup })
	}
	switch {
	case len(w.Paths) == 0 || w.State == report.Disabled || i < 0 && !probe.Backup:
		return Route{}, fmt.Errorf("it has no path to probe: %s", w.Reason)
	case i < 0:
		return Route{}, errors.New("it has no backup path")
	case i >= len(w.Paths):
		return Route{}, fmt.Errorf("it has no path %d, only %d", probe.Path, len(w.Paths))
	}
	path := w.Paths[i]
	s := segments.ByLabel(path.LocalLabel)
	if s == nil || path.RemoteLabel == 0 {
		return Route{}, fmt.Errorf("the path lacks a label: %s", path.Reason)
	}
	// At the source of an ms-pw, all the paths of an instance share our label.
	for candidate := range s.Paths() {
		if candidate.RemoteLabel() == path.RemoteLabel {
			return newRoute(segments, candidate, probe)
		}
	}
	return newRoute(segments, s, probe)
}

func newRoute(segments segment.Reader, s *segment.Segment, probe report.Probe) (Route, error) {
	r := Route{Probe: probe, label: s.TxLabel(), path: s.Path, controlWord: hasControlWord(s), fecs: signalled(segments.RouterID(), s)}
	r.flowLabel = sendsFlowLabel(s)
	channel, name := pw.CCTTLExpiry, "TTL expiry"
	if r.controlWord {
		channel, name = pw.CCControlWord, "the control word"
	}
	// A PE that has not agreed to probes might pass them to its customer (RFC 5085 §5.3).
	if vccv := s.Tx().Params.Uint16(pw.ParamVCCV); s.Kind() != segment.Static && (vccv&channel == 0 || vccv&pw.CVLSPPing == 0) {
		return Route{}, fmt.Errorf("the far end has not offered VCCV with LSP ping by %s", name)
	}
	return r, nil
}

// Prober sends echo requests and waits for their replies. It is safe for concurrent use.
type Prober struct {
	self pw.RouterID
	send func(Packet) error

	mu       sync.Mutex
	sequence uint32
	waiting  map[exchange]chan<- receivedReply
}

// exchange pairs a reply with its request. The handle is random, so that a reply by IP is hard to forge.
type exchange struct{ handle, sequence uint32 }

type receivedReply struct {
	*Echo
	mode report.ReplyMode
	time time.Time
}

// NewProber returns the prober of the PE with the given router ID.
func NewProber(self pw.RouterID, send func(Packet) error) *Prober {
	return &Prober{self: self, send: send, waiting: map[exchange]chan<- receivedReply{}}
}

// Receive takes a reply. One that nobody waits for is dropped.
func (p *Prober) Receive(reply *Echo, mode report.ReplyMode, at time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	select {
	case p.waiting[exchange{reply.handle, reply.sequence}] <- receivedReply{reply, mode, at}:
	default:
	}
}

// Ping probes the far end. It starts at the furthest PE that signalling has told of, and goes
// on while that turns out to be an S-PE. So no request's TTL is ever more than the path's length.
func (p *Prober) Ping(ctx context.Context, r Route) (report.Hop, error) {
	ttl := min(len(r.fecs), r.lastHop())
	for target := r.fecs[ttl-1]; ; ttl++ {
		hop, next, err := p.ask(ctx, &r, ttl, target, r.ReplyMode)
		if err != nil || !next.known() {
			return hop, err
		}
		target = next
	}
}

// Trace probes each PE in turn, and stops at the first that fails (RFC 6073 §9.6.2.5).
func (p *Prober) Trace(ctx context.Context, r Route) (report.Trace, error) {
	trace := report.Trace{Name: r.Name, Condition: report.Condition{State: report.Up}}
	for ttl, target := 1, r.fecs[0]; target.known() && trace.State == report.Up; ttl++ {
		hop, next, err := p.ask(ctx, &r, ttl, target, r.ReplyMode)
		retry := err == nil && hop.ReplyMode == "" && hop.Result != tooLarge && r.ReplyMode != report.ByIP
		if retry {
			// An answer by IP shows that only the way back is broken.
			hop, next, err = p.ask(ctx, &r, ttl, target, report.ByIP)
		}
		if err != nil {
			return report.Trace{}, err
		}
		down := func(format string, args ...any) {
			trace.Condition = report.Condition{State: report.Down, At: hop.Address, Reason: fmt.Sprintf(format, args...)}
		}
		switch {
		case hop.Result == tooLarge:
			down("%s", hop.Detail)
			trace.At = p.self
		case hop.ReplyMode == "" && r.Size != 0:
			down("%v does not answer: the segment from %v is too small for this size or broken, or its daemon is not running", hop.Address, target.sender)
		case hop.ReplyMode == "":
			down("%v does not answer: the segment from %v is broken, or its daemon is not running", hop.Address, target.sender)
		case !hop.OK:
			down("%v answers: %s", hop.Address, strings.TrimSuffix(hop.Result+": "+hop.Detail, ": "))
		case retry:
			down("%v answers only by IP: the way back to %v is broken, or it needs --reply-mode ip", hop.Address, target.sender)
		}
		trace.Hops = append(trace.Hops, hop)
		target = next
	}
	return trace, nil
}

func (r *Route) lastHop() int { return int(cmp.Or(r.Hop, maxTTL)) }

// ask sends one request. It also returns the FEC of the next hop, if that should be asked.
func (p *Prober) ask(ctx context.Context, r *Route, ttl int, target fec, mode report.ReplyMode) (hop report.Hop, next fec, err error) {
	hop = report.Hop{TTL: ttl, Address: target.remote, FEC: target.String(), Result: "no answer"}
	request := p.request(r, uint8(ttl), target, mode)
	reply, took, err := p.exchange(ctx, r, request)
	if errors.Is(err, syscall.EMSGSIZE) {
		hop.Result = tooLarge
		hop.Detail = fmt.Sprintf("a probe of %d bytes, with its labels, exceeds the MTU of our own link towards %v", r.Size, r.fecs[0].remote)
		return hop, fec{}, nil
	}
	if reply.Echo == nil {
		return hop, fec{}, err
	}
	hop.Address = pw.RouterIDFrom(reply.from.Addr())
	hop.ReplyMode = reply.mode
	hop.Milliseconds = float64(max(took.Microseconds(), 1)) / 1000
	hop.Code = int(reply.code)
	hop.Result = reply.code.String()
	hop.Detail = reply.locator.detail
	hop.OK = reply.code == egress || reply.code.switches()
	switch {
	case !reply.code.switches() || ttl == int(r.Hop):
	case ttl == maxTTL:
		hop.OK = false
		hop.Detail = "the path has a loop"
	case reply.target.known() && reply.target.remote != target.remote:
		next = reply.target
	case ttl < len(r.fecs):
		next = r.fecs[ttl]
	default:
		hop.OK = false
		hop.Detail = "it does not tell the next segment's FEC, and neither did signalling"
	}
	return hop, next, nil
}

func (p *Prober) request(r *Route, ttl uint8, target fec, mode report.ReplyMode) *Echo {
	e := &Echo{
		from: netip.AddrPortFrom(p.self.Addr(), Port), to: netip.AddrPortFrom(localhost, Port),
		inChannel: r.controlWord, flags: validateFEC, typ: echoRequest, mode: replyInChannel,
		handle: rand.Uint32(), target: target, locator: locator{ttl: ttl, path: r.path},
	}
	if mode == report.ByIP {
		e.mode = replyByUDP
	}
	// TLVs fill whole words. Rounding up would fail a core whose MTU is just enough.
	if room := int(r.Size)&^3 - ipSize - len(routerAlert) - udpSize - len(e.body()) - tlvHeaderSize; room > 0 {
		e.pad = string(append([]byte{copyPad}, make([]byte, room-1)...))
	}
	return e
}

// exchange sends a request and returns its reply, or none after the timeout.
func (p *Prober) exchange(ctx context.Context, r *Route, request *Echo) (reply receivedReply, took time.Duration, err error) {
	replies := make(chan receivedReply, 1)
	p.mu.Lock()
	p.sequence++
	request.sequence = p.sequence
	key := exchange{request.handle, request.sequence}
	p.waiting[key] = replies
	tooMany := len(p.waiting) > maxWaiting
	p.mu.Unlock()
	defer func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		delete(p.waiting, key)
	}()
	if tooMany {
		return receivedReply{}, 0, fmt.Errorf("%d probes wait for an answer already", maxWaiting)
	}

	start := time.Now()
	request.sent = ntpTime(start)
	packet := Packet{To: r.fecs[0].remote, Label: r.label, TTL: request.locator.ttl, FlowLabel: r.flowLabel, Payload: request.payload()}
	if err := p.send(packet); err != nil {
		return receivedReply{}, 0, err
	}
	select {
	case reply = <-replies:
		return reply, reply.time.Sub(start), nil
	case <-time.After(r.Wait()):
		return receivedReply{}, 0, nil
	case <-ctx.Done():
		return receivedReply{}, 0, context.Cause(ctx)
	}
}
