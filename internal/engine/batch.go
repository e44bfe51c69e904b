package engine

import (
	"slices"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/record"
)

const (
	// maxSpareBatches is how many finished batches are kept for their memory.
	maxSpareBatches = 3
	// A batch copies its records into blocks that grow from minBlock to maxBlock bytes.
	minBlock = 4096
	maxBlock = 1 << 20
)

// Sequence numbers the batches.
type Sequence uint64

// Batch is effects to carry out in order: commit the records, install the
// entries, then call Advance, which sends the messages that announce them.
type Batch struct {
	Records    []record.Change
	Forwarding pw.Forwarding

	sequence Sequence
	messages []heldMessage
	owners   []*Owner
	block    []byte // The latest Records have their values here.
}

// Session stands for one LDP session. A message that waits for a commit is dropped if its session ends meanwhile.
type Session struct{ ended bool }

// End says that the session is over.
func (s *Session) End() { s.ended = true }

type heldMessage struct {
	pw.Message
	session *Session
}

type batches struct {
	next     Batch    // This one is still being gathered.
	open     Sequence // The number that next will have.
	advanced Sequence // This one and all before it are committed and installed.
	backlog  int
	spares   []*Batch

	// These are scratch space for saving an owner.
	codec   record.Codec
	entries pw.Forwarding
	differ  record.Differ
}

// SendAfterCommit sends a message once the next batch is committed and installed.
func (e *Engine) SendAfterCommit(m pw.Message, session *Session) {
	e.batches.next.messages = append(e.batches.next.messages, heldMessage{m, session})
	e.batches.backlog++
}

// Write adds a record that belongs to no owner to the next batch. A nil value deletes the record.
func (e *Engine) Write(table record.Table, id record.ID, value []byte) {
	e.batches.next.Records = append(e.batches.next.Records, record.Change{Table: table, ID: id, Value: value})
}

// Expect makes room in the next batch for the provisioning and the state of so many owners.
func (e *Engine) Expect(owners int) {
	next := &e.batches.next
	next.Records = slices.Grow(next.Records, 2*owners+1)
	next.owners = slices.Grow(next.owners, owners)
	e.ExpectRuns(owners)
}

// NextBatch returns the number of the batch that is being gathered.
func (e *Engine) NextBatch() Sequence { return e.batches.open }

// Installed reports whether a batch is committed and installed.
func (e *Engine) Installed(s Sequence) bool { return s <= e.batches.advanced }

// Backlog returns the number of messages that wait for a commit.
func (e *Engine) Backlog() int { return e.batches.backlog }

// Gathered returns the size of the next batch so far, in owners or in messages.
func (e *Engine) Gathered() int { return max(len(e.batches.next.owners), len(e.batches.next.messages)) }

// Dirty reports whether the next batch holds anything.
func (e *Engine) Dirty() bool { return e.Gathered() > 0 || len(e.batches.next.Records) > 0 }

// TakeBatch returns all that has to be committed since the last batch.
func (e *Engine) TakeBatch() *Batch {
	all := &e.batches
	b := new(Batch)
	if last := len(all.spares) - 1; last >= 0 {
		b = all.spares[last]
		all.spares = all.spares[:last]
	}
	*b, all.next = all.next, *b
	b.sequence = all.open
	all.open++

	b.Records = slices.Grow(b.Records, len(b.owners)+1)
	for _, o := range b.owners {
		o.save(b)
	}
	// The changes to attachment circuits have gone out already, as urgent effects.
	b.Forwarding.Circuits = nil
	b.Forwarding.Detached = nil
	return b
}

// Advance says that a batch is committed and installed, and takes it back.
// Batches must be advanced in the order in which they were taken.
func (e *Engine) Advance(b *Batch) {
	all := &e.batches
	all.advanced = b.sequence
	all.backlog -= len(b.messages)
	e.urgent.Messages = slices.Grow(e.urgent.Messages, len(b.messages))
	for i := range b.messages {
		if m := &b.messages[i]; !m.session.ended {
			e.Send(m.Message)
		}
	}
	for _, o := range b.owners {
		o.observeLater()
	}
	if len(all.spares) < maxSpareBatches && len(b.owners) <= maxReused {
		b.reset()
		all.spares = append(all.spares, b)
	}
}

func (b *Batch) reset() {
	b.Records = reuse(b.Records)
	b.Forwarding.Reset()
	b.messages = reuse(b.messages)
	b.owners = reuse(b.owners)
	b.block = b.block[:0]
}

// copyValue returns a copy of a record's value that lasts until Advance.
func (b *Batch) copyValue(value []byte) []byte {
	if len(value) > cap(b.block)-len(b.block) {
		b.block = make([]byte, 0, max(len(value), min(2*cap(b.block), maxBlock), minBlock))
	}
	b.block = append(b.block, value...)
	return b.block[len(b.block)-len(value):]
}
