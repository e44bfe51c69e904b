package oam

import (
	"time"

	"github.com/mspw/mspw/internal/engine"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/segment"
)

// The timers of RFC 6478 §5.3.
const (
	firstTries    = 3
	retryInterval = time.Second
	// shortRefresh holds until the peer acknowledges, so that a peer that was away soon learns of a fault.
	shortRefresh = 10 * time.Second
	// longRefresh is what we ask for when we acknowledge.
	longRefresh = 600 * time.Second

	// With the peer's acknowledgments, this rate stays under the data plane's limit on probes.
	sendInterval = 1250 * time.Microsecond
	sendBurst    = 64
)

// lifetime is how long a status holds without a refresh.
func lifetime(refresh time.Duration) time.Duration { return refresh * 7 / 2 }

// Statics carries the status of a PE's static segments in band (RFC 6478). It reads
// no clock, and changes no segment: it returns what it learns as Notifications for the PE.
type Statics struct {
	segments segment.Reader
	transmit func(Packet)
	all      map[*segment.Segment]*static // Only those with something to send or to expire are here.
	sending  queue
	expiring queue
	nextSend engine.Time // No packet may go before then.
}

// static is the state of one segment's exchange.
type static struct {
	segment *segment.Segment
	ours    Status // The status that we are sending.
	tries   int    // How often it has been sent.
	// sentRefresh is the refresh timer that we last sent.
	sentRefresh time.Duration
	// peerHoldsUntil is when a fault that the peer has acknowledged expires there.
	peerHoldsUntil engine.Time
	// unconfirmed says that the peer's status is from the records, and that the peer has not been heard since.
	unconfirmed bool

	resend timer
	expiry timer // It ends the peer's status.
}

// NewStatics takes up a PE's static segments. The records may lack the last changes
// of status, so we send each peer our status again, and what we hold of its own.
func NewStatics(segments segment.Reader, transmit func(Packet), now engine.Time) *Statics {
	p := &Statics{segments: segments, transmit: transmit, all: map[*segment.Segment]*static{}}
	for s := range segments.Static() {
		if s.StatusSent() {
			p.startSending(s, s.LocalStatus(), 0, now)
			p.track(s).unconfirmed = true
		}
		if s.RemoteStatus() != 0 {
			p.expiring.set(&p.track(s).expiry, now+lifetime(longRefresh))
		}
	}
	return p
}

// track returns a segment's state, and makes it if there is none.
func (p *Statics) track(s *segment.Segment) *static {
	x := p.all[s]
	if x == nil {
		x = &static{segment: s}
		x.resend.owner = x
		x.expiry.owner = x
		p.all[s] = x
	}
	return x
}

// forgetIfIdle drops the state of a segment that is gone, or that has no timer left.
func (p *Statics) forgetIfIdle(x *static) {
	if x.segment.Closed() || !x.resend.running() && !x.expiry.running() {
		p.sending.cancel(&x.resend)
		p.expiring.cancel(&x.expiry)
		delete(p.all, x.segment)
	}
}

// Send takes the PE's status Notification for a static segment. Tick then sends it.
func (p *Statics) Send(m *pw.Message, now engine.Time) {
	if s := p.segments.Find(segment.Key{Peer: m.Peer, Form: pw.Static, ID: m.FEC.ID}); s != nil {
		p.startSending(s, m.Status, m.SwitchPoints.Last().Name(), now)
	}
}

func (p *Statics) startSending(s *segment.Segment, status pw.Status, origin pw.RouterID, now engine.Time) {
	x := p.track(s)
	x.ours = Status{status: status, origin: origin, refresh: shortRefresh}
	x.tries = 0
	p.sending.set(&x.resend, now)
}

// Receive takes a peer's message, and returns a Notification if the peer's status has changed.
// A segment that LDP signals has its status from LDP alone (RFC 6478 §4).
func (p *Statics) Receive(m *Status, at Arrival, now engine.Time) []pw.Message {
	s := at.segment(p.segments)
	if s == nil || s.Kind() != segment.Static {
		return nil
	}
	x := p.track(s)
	defer p.forgetIfIdle(x)
	x.unconfirmed = false
	if m.ack {
		p.receiveAcknowledgment(x, m, now)
		return nil
	}

	p.expiring.cancel(&x.expiry)
	if m.status != 0 && m.refresh != 0 {
		p.expiring.set(&x.expiry, now+lifetime(m.refresh))
	}
	p.acknowledge(s, m.status)
	// A peer repeats a clear status only when it has started afresh. It then needs our fault again.
	if m.status == 0 && s.RemoteStatus() == 0 && x.ours.status != 0 {
		p.startSending(s, x.ours.status, x.ours.origin, now)
	}
	return appendChange(nil, s, m)
}

func (p *Statics) acknowledge(s *segment.Segment, status pw.Status) {
	ack := Status{status: status, ack: true}
	if status != 0 {
		ack.refresh = longRefresh
	}
	p.transmit(statusPacket(s, &ack))
}

func (p *Statics) receiveAcknowledgment(x *static, ack *Status, now engine.Time) {
	s := x.segment
	retrying := x.tries > 0 && x.tries < firstTries
	switch {
	case s.StatusSent() && ack.status != s.LocalStatus() && !retrying:
		p.startSending(s, s.LocalStatus(), x.ours.origin, now) // The peer holds an old status.
	case x.tries == 0 || ack.status != x.ours.status:
	case ack.status == 0:
		p.sending.cancel(&x.resend)
	default:
		// The peer times the refresh that it was sent. The one that it asks for holds from the next message on.
		p.sending.set(&x.resend, now+x.sentRefresh)
		x.tries = firstTries
		x.peerHoldsUntil = now + lifetime(x.sentRefresh)
		if ack.refresh != 0 {
			x.ours.refresh = ack.refresh
		}
	}
}

// appendChange adds a Notification of the peer's status to a list, unless the segment has that status already.
func appendChange(list []pw.Message, s *segment.Segment, m *Status) []pw.Message {
	if m.status == s.RemoteStatus() && m.origin == s.FaultOrigin() {
		return list
	}
	status := pw.Mapping{FEC: pw.FEC{Form: pw.Static, ID: s.ID}, Status: m.status, HasStatus: true, SwitchPoints: m.points()}
	return append(list, pw.Message{Kind: pw.KindNotification, Peer: s.Peer, Mapping: status})
}

func statusPacket(s *segment.Segment, m *Status) Packet {
	return Packet{To: s.Peer, Label: s.RemoteLabel(), TTL: 1, GAL: !s.RemoteFEC().ControlWord, Payload: m.payload()}
}

// Deadline returns when Tick next has work.
func (p *Statics) Deadline() engine.Time { return min(p.sendDeadline(), p.expiring.deadline()) }

func (p *Statics) sendDeadline() engine.Time { return max(p.sending.deadline(), p.nextSend) }

// Tick sends what is due. It returns a Notification for each peer's status that has expired.
func (p *Statics) Tick(now engine.Time) (expired []pw.Message) {
	for n := 0; n < sendBurst && p.expiring.deadline() <= now; n++ {
		x := p.expiring.pop()
		if !x.segment.Closed() {
			expired = appendChange(expired, x.segment, &Status{})
		}
		p.forgetIfIdle(x)
	}
	for p.sendDeadline() <= now {
		x := p.sending.pop()
		if !x.segment.Closed() {
			p.sendStatus(x, now)
		}
		p.forgetIfIdle(x)
	}
	return expired
}

// sendStatus sends a segment's status, and sets the time to do so again.
func (p *Statics) sendStatus(x *static, now engine.Time) {
	p.nextSend = max(p.nextSend, now-sendBurst*sendInterval) + sendInterval
	if x.unconfirmed && x.tries < firstTries {
		p.acknowledge(x.segment, x.segment.RemoteStatus()) // If that status is out of date, an mspw peer says so.
		p.nextSend += sendInterval
	}

	// With many segments to send for, we must not promise a refresh sooner than our rate allows.
	round := time.Duration(2*len(p.all)) * sendInterval
	m := x.ours
	m.refresh = max(m.refresh, round.Truncate(time.Second))
	p.transmit(statusPacket(x.segment, &m))
	x.sentRefresh = m.refresh
	x.tries++

	switch {
	case x.tries < firstTries:
		p.sending.set(&x.resend, now+retryInterval)
	case x.ours.status != 0:
		p.sending.set(&x.resend, now+min(x.ours.refresh, shortRefresh)) // The peer may have missed the longer timer.
	case now < x.peerHoldsUntil:
		// RFC 6478 stops here, but then three lost packets would keep the peer down for half an hour.
		p.sending.set(&x.resend, now+shortRefresh)
	}
}
