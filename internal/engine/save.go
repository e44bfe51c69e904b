package engine

import (
	"bytes"
	"hash/maphash"
	"time"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/record"
)

const (
	// saveDelay keeps the saving of statuses out of the way of a fail-over.
	saveDelay = 250 * time.Millisecond
	// maxSavesPerTick bounds the deferred saves that one Tick starts.
	maxSavesPerTick = 1024
)

var checksumSeed = maphash.MakeSeed()

// deferredSaves is the owners whose records can wait, and when the wait ends.
type deferredSaves struct {
	owners []*Owner
	due    Time
}

// MarkDirty has the owner's record and entries written in the next batch.
func (o *Owner) MarkDirty() {
	if o.queued&inNextBatch != 0 {
		return
	}
	o.queued |= inNextBatch
	next := &o.engine.batches.next
	next.owners = append(next.owners, o)
}

// saveLater has the owner's record written within saveDelay, if it then differs from the stored one.
func (o *Owner) saveLater() {
	o.unsaved = true
	if o.queued&(inNextBatch|inDeferredSaves) != 0 {
		return
	}
	o.queued |= inDeferredSaves
	d := &o.engine.deferred
	if len(d.owners) == 0 {
		d.due = o.engine.Now() + saveDelay
	}
	d.owners = append(d.owners, o)
}

func (e *Engine) saveDeferred() {
	d := &e.deferred
	n := min(len(d.owners), maxSavesPerTick)
	for _, o := range d.owners[:n] {
		o.queued &^= inDeferredSaves
		if o.unsaved {
			o.MarkDirty()
		}
	}
	d.owners = d.owners[n:]
	if len(d.owners) == 0 {
		d.owners = nil
	}
}

// save adds the owner's record to a batch, and the changes to its entries. It adds nothing that is as last written.
func (o *Owner) save(b *Batch) {
	o.queued &^= inNextBatch
	o.unsaved = false
	codec, entries := &o.engine.batches.codec, &o.engine.batches.entries
	entries.Reset()
	if o.removed {
		if o.stored != nil {
			o.replaceEntries(b, nil)
			b.Records = append(b.Records, record.Change{Table: o.table, ID: o.id})
		}
		return
	}

	o.handler.Entries(entries)
	o.engine.StartRecord(codec)
	record.Entries(codec, entries)
	if !bytes.HasPrefix(o.stored, codec.Bytes()) {
		o.replaceEntries(b, bytes.Clone(codec.Bytes()))
	}

	o.handler.Code(codec)
	value := codec.Bytes()
	if checksum := maphash.Bytes(checksumSeed, value); checksum != o.checksum {
		o.checksum = checksum
		b.Records = append(b.Records, record.Change{Table: o.table, ID: o.id, Value: b.copyValue(value)})
	}
}

// replaceEntries adds to a batch what turns the stored entries into those in the scratch space.
func (o *Owner) replaceEntries(b *Batch, encoded []byte) {
	all := &o.engine.batches
	if err := all.differ.DiffTo(&b.Forwarding, o.stored, &all.entries); err != nil {
		panic(err) // This process has written or read the stored entries before.
	}
	o.stored = encoded
}

// SavedOrQueued reports whether the owner is as last saved, or is going to be saved. It is for checks of invariants.
func (o *Owner) SavedOrQueued() bool {
	if o.queued&inNextBatch != 0 || o.unsaved && o.queued&inDeferredSaves != 0 {
		return true
	}
	var codec record.Codec
	var entries pw.Forwarding
	o.handler.Entries(&entries)
	o.engine.StartRecord(&codec)
	record.Entries(&codec, &entries)
	o.handler.Code(&codec)
	return maphash.Bytes(checksumSeed, codec.Bytes()) == o.checksum
}

// Load reads the owner's record. The value must not change afterwards.
func (o *Owner) Load(value []byte) error {
	c := record.Read(value)
	entries := &o.engine.batches.entries
	entries.Reset()
	record.Entries(c, entries)
	o.handler.Code(c)
	if err := c.Err(); err != nil {
		return err
	}
	o.stored = value
	o.checksum = maphash.Bytes(checksumSeed, value)
	return nil
}
