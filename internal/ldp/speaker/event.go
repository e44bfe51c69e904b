package speaker

import (
	"net/netip"

	"github.com/mspw/mspw/internal/pw"
)

// EventKind says what an Event reports.
type EventKind uint8

// The kinds of event. A session reports Up, then any number of Addresses and Messages, then Down.
const (
	Up EventKind = iota + 1
	Down
	Addresses
	Messages
)

func (k EventKind) String() string { return [...]string{"", "up", "down", "addresses", "messages"}[k] }

// Event is something that happened on a session.
type Event struct {
	Kind    EventKind
	Peer    pw.RouterID
	Session *Session

	Capabilities pw.Capabilities // Up
	Reason       string          // Down
	Shutdown     bool            // Down: the peer sent Shutdown or was removed, so it is not restarting
	Addresses    []netip.Addr    // Addresses: the peer's whole set, sorted; it must not be changed
	Messages     []pw.Message    // Messages: the slice is valid until Done; copies of its elements stay valid

	free chan<- []pw.Message
}

// Done returns the buffer of a Messages event to the speaker, and does nothing for the other kinds. Call it exactly once.
// Each peer has only a few buffers, and the speaker stops reading from a peer while the consumer holds them all.
func (e Event) Done() {
	if e.free != nil {
		clear(e.Messages)
		e.free <- e.Messages[:0]
	}
}

// mailbox holds what a peer's sessions need to deliver events. They all share one, even if the peer
// is removed and added again, so that one session's Down is always delivered before the next one's Up.
type mailbox struct {
	turn  chan struct{}     // a lock that a session holds from its Up to its Down
	free  chan []pw.Message // the unused buffers for Messages events
	users int               // counts the peer and its attempts and sessions; guarded by the Speaker's lock
}

// acquireMailbox returns a peer's mailbox, and creates it if need be. The caller must call releaseMailbox later.
func (s *Speaker) acquireMailbox(id pw.RouterID) *mailbox {
	box := s.mailboxes[id]
	if box == nil {
		box = &mailbox{turn: make(chan struct{}, 1), free: make(chan []pw.Message, batchesPerPeer)}
		for range batchesPerPeer {
			box.free <- nil
		}
		s.mailboxes[id] = box
	}
	box.users++
	return box
}

func (s *Speaker) releaseMailbox(id pw.RouterID) {
	s.mailboxes[id].users--
	if s.mailboxes[id].users == 0 {
		delete(s.mailboxes, id)
	}
}
