package engine

import (
	"slices"

	"github.com/mspw/mspw/internal/pw"
)

// maxReused is the largest buffer, in items, that is kept for the next batch or
// input. Buffers are kept because fresh memory costs more than the work done in it.
const maxReused = 16384

// Urgent is the effects that wait for no commit. They use only labels that are committed already, or are the peers'.
type Urgent struct {
	Circuits     pw.Forwarding // These changes to attachment circuits come before the messages.
	Messages     []pw.Message
	VCCVSessions []pw.VCCVSession // These have been added, changed or removed.
}

type urgent struct {
	Urgent
	placements []pw.Placement // The urgent messages point into this.
}

// Send sends a message without waiting for a commit.
func (e *Engine) Send(m pw.Message) { e.urgent.Messages = append(e.urgent.Messages, m) }

// UrgentPlacement returns a copy of a placement for a message that is given to
// Send. The copy is in reused memory, so that a fail-over does not wait for the allocator.
func (e *Engine) UrgentPlacement(p pw.Placement) *pw.Placement {
	u := &e.urgent
	if len(u.placements) >= maxReused {
		return new(p)
	}
	u.placements = append(u.placements, p)
	return &u.placements[len(u.placements)-1]
}

// UrgentMessages returns the number of messages that TakeUrgent would return.
func (e *Engine) UrgentMessages() int { return len(e.urgent.Messages) }

// RewriteUrgent replaces the urgent messages from the given one on with what rewrite makes of them.
func (e *Engine) RewriteUrgent(first int, rewrite func([]pw.Message) []pw.Message) {
	rewritten := rewrite(e.urgent.Messages[first:])
	e.urgent.Messages = append(e.urgent.Messages[:first], rewritten...)
}

// SetCircuit changes where an attachment circuit's frames go.
func (e *Engine) SetCircuit(c pw.Circuit) {
	e.urgent.Circuits.Circuits = append(e.urgent.Circuits.Circuits, c)
}

// SetVCCVSession adds, changes or removes the BFD session of one path.
func (e *Engine) SetVCCVSession(s pw.VCCVSession) {
	e.urgent.VCCVSessions = append(e.urgent.VCCVSessions, s)
}

// Detach takes an attachment circuit out of the data plane.
func (e *Engine) Detach(at pw.Attachment) {
	f := &e.urgent.Circuits
	// The data plane applies removals first, so an earlier change must not stay behind.
	f.Circuits = slices.DeleteFunc(f.Circuits, func(c pw.Circuit) bool { return c.Attachment == at })
	f.Detached = append(f.Detached, at)
}

// TakeUrgent returns the urgent effects. They are valid until the next input.
func (e *Engine) TakeUrgent() Urgent {
	u := &e.urgent
	taken := u.Urgent
	u.placements = u.placements[:0]
	u.VCCVSessions = nil
	if max(cap(u.Messages), cap(u.Circuits.Circuits), cap(u.Circuits.Detached)) > maxReused {
		u.Urgent = Urgent{}
		return taken
	}
	u.Messages = u.Messages[:0]
	u.Circuits.Reset()
	return taken
}

// reuse empties a buffer, or returns nil if it is too large to keep.
func reuse[T any](buffer []T) []T {
	if cap(buffer) > maxReused {
		return nil
	}
	clear(buffer)
	return buffer[:0]
}
