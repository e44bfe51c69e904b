package segment

import (
	"bytes"
	"hash/maphash"
	"slices"
	"strconv"
	"time"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/record"
	"github.com/mspw/mspw/internal/report"
)

const (
	// lazyDelay keeps the saving of statuses out of the way of a fail-over.
	lazyDelay = 250 * time.Millisecond
	// maxEvents bounds the events of one Observe; the rest are only counted.
	maxEvents = 1024
	// Buffers are kept from batch to batch, since fresh memory costs more than the work in it.
	maxSpares = 3
	maxReused = 16384
	maxValues = 1 << 20
	drainSize = 512
)

var recordSeed = maphash.MakeSeed()

// Sequence numbers the batches.
type Sequence uint64

// Urgent is the effects that wait for nothing.
type Urgent struct {
	Circuits pw.Forwarding // they use only peers' labels
	Messages []pw.Message
}

// Batch is effects to carry out in order: commit the records, install the
// entries, then call Done, which lets the messages go that tell of them and ends its life.
type Batch struct {
	Records    []record.Change
	Forwarding pw.Forwarding

	sequence Sequence
	held     []held
	owners   []Owner
	values   []byte // where the latest Records are
}

type held struct {
	pw.Message
	peer    *Peer
	session uint32
}

type effects struct {
	urgent     Urgent
	placements []pw.Placement // of the urgent statuses
	next       Batch
	open, done Sequence
	backlog    int
	spares     []*Batch // finished, and kept for their memory

	lazy    []Owner
	lazyAt  Time
	watched []Owner
	events  []report.Event
	unsaid  int

	counters []byte
	unlisted bool // the counters could not list the unreleased labels
	codec    record.Codec
	entries  pw.Forwarding
	differ   record.Differ
}

// Touch has an owner's record written in the next batch.
func (t *Table) Touch(o Owner) {
	if b := o.Base(); !b.dirty {
		b.dirty = true
		t.next.owners = append(t.next.owners, o)
	}
}

// TouchLater has it written soon.
func (t *Table) TouchLater(o Owner) {
	if b := o.Base(); !b.dirty && !b.lazy {
		if b.lazy = true; len(t.lazy) == 0 {
			t.lazyAt = t.Now + lazyDelay
		}
		t.lazy = append(t.lazy, o)
	}
}

func (t *Table) saveLazy() {
	n := min(len(t.lazy), 4*tickSize)
	for _, o := range t.lazy[:n] {
		o.Base().lazy = false
		t.Touch(o)
	}
	if t.lazy = t.lazy[n:]; len(t.lazy) == 0 {
		t.lazy = nil
	}
}

// change notes that a segment's labels are not as committed.
func (t *Table) change(s *Segment) {
	if s.Owner != nil {
		s.batch = t.open
		t.Touch(s.Owner)
	}
}

// Pending reports whether a segment's labels have yet to be committed and installed.
func (t *Table) Pending(s *Segment) bool { return s.batch > t.done }

// Write adds a record that no owner keeps to the next batch.
func (t *Table) Write(table record.Table, id record.ID, value []byte) {
	t.next.Records = append(t.next.Records, record.Change{Table: table, ID: id, Value: value})
}

// Expect makes room in the next batch for so many objects' provisioning and state.
func (t *Table) Expect(n int) {
	t.next.Records, t.next.owners = slices.Grow(t.next.Records, 2*n+1), slices.Grow(t.next.owners, n)
	t.watched = slices.Grow(t.watched, n)
}

// Circuits returns the urgent changes to attachment circuits, to be added to.
func (t *Table) Circuits() *pw.Forwarding { return &t.urgent.Circuits }

// TakeUrgent returns the urgent effects. They are valid until the next input.
func (t *Table) TakeUrgent() Urgent {
	u := t.urgent
	t.urgent, t.placements = Urgent{}, t.placements[:0]
	if max(cap(u.Messages), cap(u.Circuits.Circuits), cap(u.Circuits.Detached)) <= maxReused {
		t.urgent = u
		t.urgent.Messages = u.Messages[:0]
		t.urgent.Circuits.Reset()
	}
	return u
}

// reuse empties a buffer, unless it is too large to keep.
func reuse[T any](buffer []T) []T {
	if cap(buffer) > maxReused {
		return nil
	}
	clear(buffer)
	return buffer[:0]
}

// Backlog returns the number of messages that wait for a commit.
func (t *Table) Backlog() int { return t.backlog }

// Gathered returns the size of the next batch so far.
func (t *Table) Gathered() int { return max(len(t.next.owners), len(t.next.held)) }

// Dirty reports whether TakeBatch has anything to return.
func (t *Table) Dirty() bool {
	// Labels that were too many to list must not all rest long after a restart, once they have been released.
	return len(t.next.owners)+len(t.next.held)+len(t.next.Records) > 0 || t.unlisted && len(t.labels.unreleased) <= maxRecorded
}

// TakeBatch returns all that has to be committed since the last batch.
func (t *Table) TakeBatch() *Batch {
	b := new(Batch)
	if last := len(t.spares) - 1; last >= 0 {
		b, t.spares = t.spares[last], t.spares[:last]
	}
	*b, t.next = t.next, *b
	b.sequence = t.open
	t.open++
	b.Records = slices.Grow(b.Records, len(b.owners)+1)
	for _, o := range b.owners {
		t.save(o, b)
	}
	b.Forwarding.Circuits, b.Forwarding.Detached = nil, nil // they went as urgent
	t.codec.Write()
	_, whole := t.codeCounters(&t.codec)
	if t.unlisted = !whole; !bytes.Equal(t.codec.Bytes(), t.counters) {
		t.counters = bytes.Clone(t.codec.Bytes())
		b.Records = append(b.Records, record.Change{Table: record.Counters, Value: t.counters})
	}
	return b
}

// save adds an owner's record, and what changes in its entries, unless they are as last written.
func (t *Table) save(o Owner, b *Batch) {
	base := o.Base()
	base.dirty = false
	t.entries.Reset()
	if base.removed {
		if base.entries != nil {
			t.replaceEntries(base, b, nil)
			b.Records = append(b.Records, record.Change{Table: base.Table, ID: base.ID})
		}
		return
	}
	o.Entries(&t.entries)
	t.codec.Write()
	record.Entries(&t.codec, &t.entries)
	if entries := t.codec.Bytes(); !bytes.HasPrefix(base.entries, entries) {
		t.replaceEntries(base, b, bytes.Clone(entries))
	}
	codeOwner(&t.codec, o)
	value := t.codec.Bytes()
	if sum := maphash.Bytes(recordSeed, value); sum != base.sum {
		base.sum = sum
		b.Records = append(b.Records, record.Change{Table: base.Table, ID: base.ID, Value: b.keep(value)})
	}
}

func (t *Table) replaceEntries(o *Object, b *Batch, coded []byte) {
	if err := t.differ.DiffTo(&b.Forwarding, o.entries, &t.entries); err != nil {
		panic(err) // this process has written or read it before
	}
	o.entries = coded
}

// keep returns a copy of a value that lasts until Done.
func (b *Batch) keep(value []byte) []byte {
	if len(value) > cap(b.values)-len(b.values) {
		b.values = make([]byte, 0, max(len(value), min(2*cap(b.values), maxValues), 4096))
	}
	b.values = append(b.values, value...)
	return b.values[len(b.values)-len(value):]
}

// Done says that a batch, and so every earlier one, is committed and installed, and takes it back.
func (t *Table) Done(b *Batch) {
	t.done = b.sequence
	t.backlog -= len(b.held)
	t.urgent.Messages = slices.Grow(t.urgent.Messages, len(b.held))
	for i := range b.held {
		if m := &b.held[i]; m.session == m.peer.session {
			t.urgent.Messages = append(t.urgent.Messages, m.Message)
		}
	}
	for _, o := range b.owners {
		t.watch(o)
	}
	if len(t.spares) < maxSpares && len(b.owners) <= maxReused {
		b.Forwarding.Reset()
		*b = Batch{Records: reuse(b.Records), Forwarding: b.Forwarding, held: reuse(b.held), owners: reuse(b.owners), values: b.values[:0]}
		t.spares = append(t.spares, b)
	}
}

func (t *Table) watch(o Owner) {
	if b := o.Base(); !b.watched {
		b.watched = true
		t.watched = append(t.watched, o)
	}
}

// Observe lets the owners that have changed notice it, and returns their events, which are valid until the next call.
func (t *Table) Observe() []report.Event {
	for _, o := range t.watched {
		if o.Base().watched = false; !o.Base().removed {
			o.Observe()
		}
	}
	t.watched = reuse(t.watched)
	events := t.events
	if t.unsaid > 0 {
		events = append(events, report.Event{Time: t.Wall, Kind: "summary", Condition: report.Condition{
			Reason: strconv.Itoa(t.unsaid) + " more changes of state at the same moment",
		}})
	}
	t.events, t.unsaid = events[:0], 0
	return events
}

// Announce reports a change of state. In a mass of them, describe is not called.
func (t *Table) Announce(kind string, describe func() (name string, c report.Condition)) {
	if len(t.events) >= maxEvents {
		t.unsaid++
		return
	}
	name, condition := describe()
	t.events = append(t.events, report.Event{Time: t.Wall, Kind: kind, Name: name, Condition: condition})
}
