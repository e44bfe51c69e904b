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
	batch            []pw.Message            // the messages not yet delivered, in a buffer from the mailbox; or nil
	peerAddresses    map[netip.Addr]struct{} // what the peer has announced
	addressesChanged bool                    // since the last Addresses event
}

// run delivers the session's Up event, reads from the peer until the session ends, and delivers its Down event.
func (s *Session) run() {
	speaker := s.peer.speaker
	speaker.running.Go(s.write)
	// Wait until the peer's previous session has delivered its Down event.
	select {
	case s.mailbox.turn <- struct{}{}:
		defer func() { <-s.mailbox.turn }()
	case <-s.ended:
	}
	var reportedUp bool
	if !isClosed(s.ended) {
		reportedUp = s.emit(Event{Kind: Up, Capabilities: s.capabilities}, s.ended)
	}
	if reportedUp {
		r := receiver{Session: s, peerAddresses: map[netip.Addr]struct{}{}}
		err := r.receive()
		r.deliver()
		s.end(endingFor(err, s.hold))
	}
	speaker.locked(func() {
		s.peer.sessionDown(s)
		s.peer.step()
	})
	if reportedUp && !isClosed(speaker.closed) {
		why := s.ending()
		s.emit(Event{Kind: Down, Reason: why.reason, Shutdown: why.shutdown}, speaker.closed)
	}
}

func endingFor(err error, hold time.Duration) ending {
	if fault, ok := errors.AsType[*ldp.Error](err); ok {
		return ending{reason: "we sent " + fault.Error(), notification: fault}
	}
	if r, ok := errors.AsType[*notificationError](err); ok {
		return ending{reason: r.Error(), shutdown: r.code == ldp.Shutdown}
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		fault := ldp.Errorf(ldp.KeepAliveExpired, "no PDU for %s", hold)
		return ending{reason: fault.Error(), notification: fault}
	}
	return ending{reason: describe(err).Error()}
}

// emit delivers an event. It returns false if cancel is closed before there is room for it.
func (s *Session) emit(e Event, cancel <-chan struct{}) bool {
	e.Peer = s.peer.id
	e.Session = s
	select {
	case s.peer.speaker.events <- e:
		return true
	case <-cancel:
		return false
	}
}

// receive reads and handles messages until an error ends the session, and returns that error.
func (r *receiver) receive() error {
	for {
		if !r.reader.Buffered() {
			r.deliver()
			if isClosed(r.ended) {
				return net.ErrClosed
			}
			// The read deadline is the KeepAlive timer. We restart it only here, so that part of a PDU does not
			// restart it, and so that the time that deliver waited for the consumer does not count against the peer.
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

// handle acts on one message, or on the fault found in it. It returns an error only if the session must end.
func (r *receiver) handle(m *ldp.Message, fault *ldp.Error) error {
	switch {
	case m.Type == ldp.TypeNotification && m.Status.Fatal:
		return &notificationError{m.Status.Code}
	case fault != nil && fault.Fatal:
		return fault
	case fault != nil:
		r.setLastError("ignored a message: " + fault.Error())
		// We announce that we ignore Notifications with unknown status codes (RFC 5919 §3).
		// So we answer a fault in a Notification only if that is about pseudowires.
		if m.Type != ldp.TypeNotification || concernsPseudowires(m.Status) {
			r.reply(func(w *ldp.Writer) { w.Reject(fault) })
		}
	case m.Type == ldp.TypeAddress || m.Type == ldp.TypeAddressWithdraw:
		r.receiveAddresses(m)
		return r.collect(m.Pseudowires) // It may be a MAC Address Withdraw (RFC 4762 §6.2).
	case m.Type == ldp.TypeNotification:
		return r.receiveNotification(m)
	default:
		r.answerOthers(m)
		return r.collect(m.Pseudowires)
	}
	return nil
}

func concernsPseudowires(s ldp.Status) bool {
	return s.Code == pw.PWStatus || s.Type == ldp.TypeRequest
}

// receiveNotification passes on an advisory Notification about pseudowires.
// If any other refers to a message of ours, it is recorded for the operator.
func (r *receiver) receiveNotification(m *ldp.Message) error {
	if len(m.Pseudowires) > 0 && isForConsumer(&m.Pseudowires[0]) {
		return r.collect(m.Pseudowires)
	}
	if s := m.Status; s.Type != 0 {
		r.setLastError(fmt.Sprintf("the peer answered our %s with %q", s.Type, s.Code))
	}
	return nil
}

// isForConsumer reports whether a Notification is a PW status, an End-of-LIB, a refused
// change of bandwidth, part of ms-pw signalling or of the tunnel echo, or the answer to a Label Request.
func isForConsumer(m *pw.Message) bool {
	endOfLIB := m.Code == pw.EndOfLIB && m.FEC.Scope == pw.ByType
	bandwidthRefused := m.Code == pw.NoBandwidth && m.FEC.Form != 0
	return m.Code == pw.PWStatus || endOfLIB || bandwidthRefused || m.MS() != nil || m.Echo != nil || m.Request != 0
}

// answerOthers answers a Label Withdraw or Label Request for FECs that are not pseudowires.
// We have no labels for such FECs (RFC 5036 §3.5.8.1, §3.5.10.1).
func (r *receiver) answerOthers(m *ldp.Message) {
	for _, e := range m.Others {
		switch {
		case m.Type == ldp.TypeWithdraw:
			r.reply(func(w *ldp.Writer) { w.Release(m, e) })
		case m.Type != ldp.TypeRequest:
			// No other message needs an answer.
		case e.TypedWildcard() && r.capabilities.EndOfLIB: // RFC 5919 §5.3
			r.reply(func(w *ldp.Writer) { w.EndOfLIB(e) })
		default:
			r.reply(func(w *ldp.Writer) { w.Notification(ldp.Status{Code: pw.NoRoute, ID: m.ID, Type: m.Type}) })
		}
	}
}

// reply sends an answer to the peer. If too many are unsent, it waits until they have been written.
// That stops us reading from a peer that asks for answers faster than it reads them.
func (r *receiver) reply(write func(*ldp.Writer)) {
	unsent := r.sendOwn(write)
	if unsent < maxReplies {
		return
	}
	select {
	case <-r.drained:
	case <-r.ended:
	}
}

func (r *receiver) setLastError(problem string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.lastError = problem
}

// receiveAddresses applies an Address or Address Withdraw message.
func (r *receiver) receiveAddresses(m *ldp.Message) {
	before := len(r.peerAddresses)
	for _, a := range m.Addresses {
		if m.Type == ldp.TypeAddressWithdraw {
			delete(r.peerAddresses, a)
			continue
		}
		if _, known := r.peerAddresses[a]; !known && len(r.peerAddresses) >= maxAddresses {
			r.setLastError(fmt.Sprintf("ignored its addresses beyond the first %d", maxAddresses))
			break
		}
		r.peerAddresses[a] = struct{}{}
	}
	if len(r.peerAddresses) != before {
		r.addressesChanged = true
	}
}

// collect adds messages to the batch, and delivers it once it is full. It waits while the consumer holds all the peer's buffers.
func (r *receiver) collect(messages []pw.Message) error {
	if len(messages) == 0 {
		return nil
	}
	if len(r.batch) == 0 {
		select {
		case r.batch = <-r.mailbox.free:
		case <-r.ended:
			return net.ErrClosed
		}
	}
	r.batch = append(r.batch, messages...)
	if len(r.batch) >= batchSize {
		r.deliver()
	}
	return nil
}

// deliver passes any new addresses and the batch to the consumer.
// Once the session has ended it drops every batch, so that the consumer never gets messages after a gap.
func (r *receiver) deliver() {
	if r.addressesChanged {
		r.addressesChanged = false
		addrs := slices.SortedFunc(maps.Keys(r.peerAddresses), netip.Addr.Compare)
		r.mu.Lock()
		r.addresses = addrs
		r.mu.Unlock()
		r.emit(Event{Kind: Addresses, Addresses: addrs}, r.ended)
	}
	if len(r.batch) > 0 {
		e := Event{Kind: Messages, Messages: r.batch, free: r.mailbox.free}
		r.batch = nil
		var delivered bool
		if !isClosed(r.ended) {
			delivered = r.emit(e, r.ended)
		}
		if !delivered {
			e.Done()
		}
	}
}
