package speaker

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"os"
	"slices"
	"time"

	"github.com/mspw/mspw/internal/ldp"
	"github.com/mspw/mspw/internal/pw"
)

// receiver is the state of a session's reading goroutine.
type receiver struct {
	*Session
	batch   []pw.Message // from the lane, while it is not empty
	known   map[netip.Addr]struct{}
	changed bool // known, since the last Addresses event
}

// run is a session's life from Up to Down.
func (s *Session) run() {
	speaker := s.peer.speaker
	speaker.running.Go(s.write)
	select {
	case s.lane.turn <- struct{}{}:
		defer func() { <-s.lane.turn }()
	case <-s.ended:
	}
	up := !isClosed(s.ended) && s.emit(Event{Kind: Up, Capabilities: s.capabilities}, s.ended)
	if up {
		r := receiver{Session: s, known: map[netip.Addr]struct{}{}}
		err := r.receive()
		r.deliver()
		s.end(endingFor(err, s.hold))
	}
	speaker.locked(func() {
		s.peer.lost(s)
		s.peer.step()
	})
	if why := s.ending(); up && !isClosed(speaker.closed) {
		s.emit(Event{Kind: Down, Reason: why.reason, Shutdown: why.shutdown}, speaker.closed)
	}
}

func endingFor(err error, hold time.Duration) ending {
	if fault, ok := errors.AsType[*ldp.Error](err); ok {
		return ending{reason: "we sent " + fault.Error(), notice: fault}
	}
	if r, ok := errors.AsType[*rejection](err); ok {
		return ending{reason: r.Error(), shutdown: r.code == ldp.Shutdown}
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		fault := ldp.Errorf(ldp.KeepAliveExpired, "no PDU for %s", hold)
		return ending{reason: fault.Error(), notice: fault}
	}
	return ending{reason: describe(err).Error()}
}

func (s *Session) emit(e Event, cancel <-chan struct{}) bool {
	e.Peer, e.Session = s.peer.id, s
	select {
	case s.peer.speaker.events <- e:
		return true
	case <-cancel:
		return false
	}
}

// receive returns only with the error that ends the session.
func (r *receiver) receive() error {
	for {
		if !r.reader.Buffered() {
			if r.deliver(); isClosed(r.ended) {
				return net.ErrClosed
			}
			// Only whole PDUs restart the KeepAlive timer, and time spent waiting for the consumer is not the peer's.
			_ = r.conn.SetReadDeadline(time.Now().Add(r.hold))
		}
		f, err := r.reader.Next()
		if err != nil {
			return err
		}
		if f.Sender != (ldp.Identifier{LSR: r.peer.id}) {
			return ldp.Errorf(ldp.BadIdentifier, "%s, not %s:0", f.Sender, r.peer.id)
		}
		r.peer.received.Add(1)
		if err := r.handle(r.decoder.Decode(f)); err != nil {
			return err
		}
	}
}

func (r *receiver) handle(m *ldp.Message, fault *ldp.Error) error {
	switch {
	case m.Type == ldp.TypeNotification && m.Status.Fatal:
		return &rejection{m.Status.Code}
	case fault != nil && fault.Fatal:
		return fault
	case fault != nil:
		r.note("ignored a message: " + fault.Error())
		if m.Type != ldp.TypeNotification || concernsPseudowires(m.Status) { // RFC 5919 §3
			r.reply(func(w *ldp.Writer) { w.Reject(fault) })
		}
	case m.Type == ldp.TypeAddress || m.Type == ldp.TypeAddressWithdraw:
		r.learn(m)
	case m.Type == ldp.TypeNotification:
		return r.notified(m)
	default:
		r.answerOthers(m)
		return r.collect(m.Pseudowires)
	}
	return nil
}

func concernsPseudowires(s ldp.Status) bool {
	return s.Code == pw.PWStatus || s.Type == ldp.TypeRequest
}

func (r *receiver) notified(m *ldp.Message) error {
	if len(m.Pseudowires) > 0 {
		first := &m.Pseudowires[0]
		if first.Code == pw.PWStatus || first.Code == pw.EndOfLIB && first.FEC.Scope == pw.ByType || first.MS() != nil || first.Request != 0 {
			return r.collect(m.Pseudowires)
		}
	}
	if s := m.Status; s.Type != 0 {
		r.note(fmt.Sprintf("the peer answered our %s with %q", s.Type, s.Code))
	}
	return nil
}

// answerOthers answers for the FECs that are not pseudowires. We hold no labels for them (RFC 5036 §3.5.8.1, §3.5.10.1).
func (r *receiver) answerOthers(m *ldp.Message) {
	for _, e := range m.Others {
		switch {
		case m.Type == ldp.TypeWithdraw:
			r.reply(func(w *ldp.Writer) { w.Release(m, e) })
		case m.Type != ldp.TypeRequest:
		case e.TypedWildcard() && r.capabilities.EndOfLIB: // RFC 5919 §5.3
			r.reply(func(w *ldp.Writer) { w.EndOfLIB(e) })
		default:
			r.reply(func(w *ldp.Writer) { w.Notification(ldp.Status{Code: pw.NoRoute, ID: m.ID, Type: m.Type}) })
		}
	}
}

// reply holds up the reading of a peer that asks for answers faster than it reads them.
func (r *receiver) reply(write func(*ldp.Writer)) {
	if r.say(write) < maxReplies {
		return
	}
	select {
	case <-r.drained:
	case <-r.ended:
	}
}

func (r *receiver) note(problem string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.lastError = problem
}

func (r *receiver) learn(m *ldp.Message) {
	before := len(r.known)
	for _, a := range m.Addresses {
		if m.Type == ldp.TypeAddressWithdraw {
			delete(r.known, a)
		} else if _, ok := r.known[a]; ok || len(r.known) < maxAddresses {
			r.known[a] = struct{}{}
		} else {
			r.note(fmt.Sprintf("ignored its addresses beyond the first %d", maxAddresses))
			break
		}
	}
	r.changed = r.changed || len(r.known) != before
}

// collect adds to the batch. It waits if the consumer has all of the peer's buffers.
func (r *receiver) collect(messages []pw.Message) error {
	if len(messages) == 0 {
		return nil
	}
	if len(r.batch) == 0 {
		select {
		case r.batch = <-r.lane.free:
		case <-r.ended:
			return net.ErrClosed
		}
	}
	if r.batch = append(r.batch, messages...); len(r.batch) >= batchSize {
		r.deliver()
	}
	return nil
}

// deliver passes on what has been collected. Once anything is lost to the session's end, so is all that follows.
func (r *receiver) deliver() {
	if r.changed {
		addrs := slices.SortedFunc(maps.Keys(r.known), netip.Addr.Compare)
		r.mu.Lock()
		r.addresses, r.changed = addrs, false
		r.mu.Unlock()
		r.emit(Event{Kind: Addresses, Addresses: addrs}, r.ended)
	}
	if len(r.batch) > 0 {
		e := Event{Kind: Messages, Messages: r.batch, free: r.lane.free}
		if r.batch = nil; isClosed(r.ended) || !r.emit(e, r.ended) {
			e.Done()
		}
	}
}
