package speaker

import (
	"net/netip"

	"github.com/mspw/mspw/internal/pw"
)

// EventKind says what an Event reports.
type EventKind uint8

// The kinds of event. A session's events are Up, any number of the last two, then Down.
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
	Messages     []pw.Message    // Messages: valid until Done; what they point to is valid for ever

	free chan<- []pw.Message
}

// Done gives the buffer of a Messages event back, and does nothing for the other kinds. Call it once:
// a peer has only a few buffers, and is not read from while they are all out.
func (e Event) Done() {
	if e.free != nil {
		clear(e.Messages)
		e.free <- e.Messages[:0]
	}
}

// lane is what a peer's successive sessions share, even across its removal.
type lane struct {
	turn  chan struct{} // full from a session's Up to its Down
	free  chan []pw.Message
	users int // the peer and its sessions; under the Speaker's lock
}

func (s *Speaker) enterLane(id pw.RouterID) *lane {
	l := s.lanes[id]
	if l == nil {
		l = &lane{turn: make(chan struct{}, 1), free: make(chan []pw.Message, batchesPerPeer)}
		for range batchesPerPeer {
			l.free <- nil
		}
		s.lanes[id] = l
	}
	l.users++
	return l
}

func (s *Speaker) leaveLane(id pw.RouterID) {
	if s.lanes[id].users--; s.lanes[id].users == 0 {
		delete(s.lanes, id)
	}
}
