package oam

import (
	"time"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/segment"
)

// The timers of RFC 6478 §5.3.
const (
	firstTries    = 3
	retryInterval = time.Second
	// shortRefresh holds until the peer acknowledges, so that one that was away soon learns of a fault.
	shortRefresh = 10 * time.Second
	// longRefresh is what we ask for when we acknowledge.
	longRefresh = 600 * time.Second

	// With the peer's acknowledgments, this rate stays under the data plane's limit on probes.
	sendInterval = 1250 * time.Microsecond
	sendBurst    = 64
)

// lifetime is how long a status holds without a refresh.
func lifetime(refresh time.Duration) time.Duration { return refresh * 7 / 2 }

// Statics carries the status of a PE's static segments in band (RFC 6478).
// Like the table, it does no I/O and reads no clock.
type Statics struct {
	table    *segment.Table
	send     func(Packet)
	all      map[*segment.Segment]*static // those with something to send or to expire
	sending  queue
	expiring queue
	paced    segment.Time // when the next packet may go
}

type static struct {
	segment  *segment.Segment
	told     Status
	tries    int           // sends since it changed
	promised time.Duration // the refresh timer as last sent
	heldTill segment.Time  // when a fault that the peer acknowledged expires there
	unsure   bool          // the peer has not been heard since we started
	next     timer
	expiry   timer
}

// NewStatics takes up the table's static segments. The records may lack the last
// changes of status, so each peer is told ours again, and what we hold of its own.
func NewStatics(table *segment.Table, send func(Packet)) *Statics {
	p := &Statics{table: table, send: send, all: map[*segment.Segment]*static{}}
	for s := range table.Static {
		if s.Told() {
			p.tell(s, s.Local.Status, 0)
			p.of(s).unsure = true
		}
		if s.Remote.Status != 0 {
			p.expiring.set(&p.of(s).expiry, table.Now+lifetime(longRefresh))
		}
	}
	return p
}

func (p *Statics) of(s *segment.Segment) *static {
	x := p.all[s]
	if x == nil {
		x = &static{segment: s}
		x.next.owner, x.expiry.owner, p.all[s] = x, x, x
	}
	return x
}

// forget drops a segment that is gone, or that has no timer left.
func (p *Statics) forget(x *static) {
	if x.segment.Closed() || x.next.slot == 0 && x.expiry.slot == 0 {
		p.sending.cancel(&x.next)
		p.expiring.cancel(&x.expiry)
		delete(p.all, x.segment)
	}
}

// Tell has Tick send a status that the table has given for a static segment.
func (p *Statics) Tell(m *pw.Message) {
	if s := p.table.Find(segment.Key{Peer: m.Peer, Form: pw.Static, ID: m.FEC.ID}); s != nil {
		p.tell(s, m.Status, m.SwitchPoints.Last().Name())
	}
}

func (p *Statics) tell(s *segment.Segment, status pw.Status, at pw.RouterID) {
	x := p.of(s)
	x.told, x.tries = Status{status: status, at: at, refresh: shortRefresh}, 0
	p.sending.set(&x.next, p.table.Now)
}

// Hear takes a peer's message. A segment that LDP signals has its status from LDP alone (RFC 6478 §4).
func (p *Statics) Hear(m *Status, at Arrival) {
	s, now := at.segment(p.table), p.table.Now
	if s == nil || s.Form != pw.Static {
		return
	}
	x := p.of(s)
	defer p.forget(x)
	if x.unsure = false; m.ack {
		p.acknowledged(x, m)
		return
	}
	if p.expiring.cancel(&x.expiry); m.status != 0 && m.refresh != 0 {
		p.expiring.set(&x.expiry, now+lifetime(m.refresh))
	}
	p.acknowledge(s, m.status)
	if m.status == 0 && s.Remote.Status == 0 && x.told.status != 0 {
		p.tell(s, x.told.status, x.told.at) // that is no news, so the peer has started afresh
	}
	p.deliver(s, m)
}

func (p *Statics) acknowledge(s *segment.Segment, status pw.Status) {
	ack := Status{status: status, ack: true}
	if status != 0 {
		ack.refresh = longRefresh
	}
	p.transmit(s, &ack)
}

func (p *Statics) acknowledged(x *static, ack *Status) {
	s, now := x.segment, p.table.Now
	switch {
	case s.Told() && ack.status != s.Local.Status && (x.tries == 0 || x.tries >= firstTries):
		p.tell(s, s.Local.Status, x.told.at) // the peer holds an old status, and no retry is on its way
	case x.tries == 0 || ack.status != x.told.status:
	case ack.status == 0:
		p.sending.cancel(&x.next)
	default:
		// The peer times the refresh that it was sent. Its wish holds from the next one on.
		p.sending.set(&x.next, now+x.promised)
		x.tries, x.heldTill = firstTries, now+lifetime(x.promised)
		if ack.refresh != 0 {
			x.told.refresh = ack.refresh
		}
	}
}

func (p *Statics) deliver(s *segment.Segment, m *Status) {
	if m.status != s.Remote.Status || m.at != s.FaultAt {
		p.table.Receive(&pw.Message{Kind: pw.KindNotification, Peer: s.Peer, Mapping: pw.Mapping{
			FEC: pw.FEC{Form: pw.Static, ID: s.ID}, Status: m.status, HasStatus: true, SwitchPoints: m.points(),
		}})
	}
}

func (p *Statics) transmit(s *segment.Segment, m *Status) {
	p.send(Packet{To: s.Peer, Label: s.Remote.Label, TTL: 1, GAL: !s.Remote.FEC.ControlWord, Payload: m.payload()})
}

// Deadline returns when Tick next has work.
func (p *Statics) Deadline() segment.Time {
	return min(max(p.sending.deadline(), p.paced), p.expiring.deadline())
}

// Tick sends and expires what is due.
func (p *Statics) Tick() {
	now := p.table.Now
	for n := 0; n < sendBurst && p.expiring.deadline() <= now; n++ {
		x := p.expiring.pop()
		if !x.segment.Closed() {
			p.deliver(x.segment, &Status{})
		}
		p.forget(x)
	}
	for max(p.sending.deadline(), p.paced) <= now {
		x := p.sending.pop()
		if !x.segment.Closed() {
			p.repeat(x)
		}
		p.forget(x)
	}
}

// repeat sends a segment's status, and sets the time to do so again.
func (p *Statics) repeat(x *static) {
	now := p.table.Now
	p.paced = max(p.paced, now-sendBurst*sendInterval) + sendInterval
	if x.unsure && x.tries < firstTries {
		p.acknowledge(x.segment, x.segment.Remote.Status) // if that is out of date, an mspw peer says so
		p.paced += sendInterval
	}
	// Promise no refresh sooner than the pace allows, with so many to send.
	m := x.told
	m.refresh = max(m.refresh, (time.Duration(2*len(p.all)) * sendInterval).Truncate(time.Second))
	p.transmit(x.segment, &m)
	x.promised = m.refresh
	switch x.tries++; {
	case x.tries < firstTries:
		p.sending.set(&x.next, now+retryInterval)
	case x.told.status != 0:
		p.sending.set(&x.next, now+min(x.told.refresh, shortRefresh)) // the peer may have missed the longer timer
	case now < x.heldTill:
		// RFC 6478 stops here, and three lost packets would keep the peer down for half an hour.
		p.sending.set(&x.next, now+shortRefresh)
	}
}
