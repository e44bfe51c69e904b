package speaker

import (
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/ldp"
	"github.com/mspw/mspw/internal/pw"
)

// state is a state of the session initialization state machine (RFC 5036 §2.5.4).
type state string

const (
	nonExistent state = "non existent"
	initialized state = "initialized"
	openSent    state = "opensent"
	openRec     state = "openrec"
	operational state = "operational"
)

// notificationError is the error for a Notification with which the peer ended the session.
type notificationError struct{ code pw.Code }

func (r *notificationError) Error() string { return fmt.Sprintf("the peer sent %q", r.code) }

// handshake takes a connection to the operational state. If it cannot, it tells the peer why.
func (s *Session) handshake(active bool, enter func(state)) error {
	_ = s.conn.SetDeadline(time.Now().Add(handshakeTimeout))
	err := s.negotiate(active, enter)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		s.writer.Notification(ldp.Status{Code: ldp.KeepAliveExpired, Fatal: true})
		err = fmt.Errorf("the peer did not finish initializing in %s", handshakeTimeout)
	} else if fault, ok := errors.AsType[*ldp.Error](err); ok {
		fault.Fatal = fault.Code != ldp.UnsupportedCapability // RFC 5561 §8
		s.writer.Reject(fault)
	}
	if err != nil {
		_ = s.conn.SetWriteDeadline(time.Now().Add(closeTimeout))
		_ = s.writeNow()
	}
	return describe(err)
}

func (s *Session) negotiate(active bool, enter func(state)) error {
	config := &s.peer.speaker.config
	ours := ldp.Initialization{
		KeepAlive:    s.hold,
		MaxPDU:       ldp.MaxPDU,
		Receiver:     ldp.Identifier{LSR: s.peer.id},
		Capabilities: pw.Capabilities{MultiSegment: true, Echo: true, PathSummary: true, TypedWildcard: true, EndOfLIB: true, Restart: config.Restart},
	}
	if s.peer.stateLost.Load() {
		ours.Capabilities.Restart.Recovery = 0
	}
	enter(initialized)
	if active {
		s.writer.Initialization(ours)
		if err := s.writeNow(); err != nil {
			return err
		}
		enter(openSent)
	}
	m, err := s.expect(ldp.TypeInitialization)
	if err != nil {
		return err
	}
	theirs := m.Initialization
	if want := (ldp.Identifier{LSR: config.RouterID}); theirs.Receiver != want {
		return ldp.Errorf(ldp.NoHello, "its Initialization is for %s, not %s", theirs.Receiver, want)
	}
	s.capabilities = theirs.Capabilities
	s.hold = min(ours.KeepAlive, theirs.KeepAlive)
	s.capabilities.KeepAlive = s.hold
	s.writer.MaxPDU = min(ours.MaxPDU, theirs.MaxPDU)
	s.reader.MaxPDU = s.writer.MaxPDU
	s.writer.Standard = !theirs.Capabilities.MultiSegment
	s.decoder.Standard = s.writer.Standard
	if !active {
		s.writer.Initialization(ours)
	}
	s.writer.KeepAlive()
	if err := s.writeNow(); err != nil {
		return err
	}
	enter(openRec)
	_, err = s.expect(ldp.TypeKeepAlive)
	return err
}

// expect reads the next message, and fails unless it has the one type that the current state allows (RFC 5036 §2.5.3).
func (s *Session) expect(want ldp.Type) (*ldp.Message, error) {
	f, err := s.reader.Next()
	if err != nil {
		return nil, err
	}
	m, fault := s.decoder.Decode(f)
	switch {
	case f.Type == ldp.TypeNotification:
		return nil, &notificationError{m.Status.Code}
	case f.Sender != ldp.Identifier{LSR: s.peer.id}:
		return nil, ldp.Errorf(ldp.NoHello, "its LDP identifier is %s, not %s:0", f.Sender, s.peer.id)
	case f.Type != want:
		return nil, ldp.Errorf(ldp.Shutdown, "it sent %s in place of %s", f.Type, want)
	case fault != nil:
		return nil, fault
	}
	return m, nil
}

// writeNow writes the buffer to the connection. Only the handshake uses it, before the writing goroutine starts.
func (s *Session) writeNow() error {
	_, err := s.conn.Write(s.writer.Take(nil))
	return err
}

// describe replaces the usual errors of a closed connection with messages for an operator.
func describe(err error) error {
	switch {
	case errors.Is(err, io.EOF):
		return errors.New("the peer closed the connection")
	case errors.Is(err, unix.ECONNRESET), errors.Is(err, unix.EPIPE):
		return errors.New("the peer reset the connection")
	}
	return err
}
