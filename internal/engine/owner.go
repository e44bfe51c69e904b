package engine

import (
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/record"
)

// Handler is what the engine asks of an owner.
type Handler interface {
	// Reconcile looks at the owner's state as it now is, and acts on the difference from what should be.
	Reconcile()
	// Entries adds what the data plane should hold for the owner.
	Entries(*pw.Forwarding)
	// Code writes or reads the owner's record, after its entries.
	Code(*record.Codec)
	// Observe notices a change of state and announces it. It runs when nothing urgent waits.
	Observe()
}

// Owner is the engine's part of a pseudowire or a cross-connect: one record and one timer.
type Owner struct {
	engine  *Engine
	handler Handler
	id      record.ID

	// stored starts with the entries of the record as last written. It is nil before the first write.
	stored   []byte
	checksum uint64 // of the whole record as last written

	deadline  Time
	heapIndex int32 // One more than the owner's place among the timers; zero while it has no timer.

	table   record.Table
	queued  queues
	unsaved bool // It has run since it was last saved.
	removed bool
}

// queues says which of the engine's lists an owner is on.
type queues uint8

const (
	inNextBatch queues = 1 << iota
	inDeferredSaves
	inObserver
)

// Init makes o an owner of the engine, with the given record.
func (o *Owner) Init(e *Engine, table record.Table, id record.ID, h Handler) {
	*o = Owner{engine: e, handler: h, table: table, id: id}
}

// RecordID returns the ID of the owner's record.
func (o *Owner) RecordID() record.ID { return o.id }

// RecordTable returns the table of the owner's record.
func (o *Owner) RecordTable() record.Table { return o.table }

// Run reconciles the owner, unless it has been removed. Whatever the run has changed is
// saved within saveDelay, or in the next batch if the owner calls MarkDirty.
func (o *Owner) Run() {
	if o.removed {
		return
	}
	o.handler.Reconcile()
	o.saveLater()
	o.observeLater()
}

// Remove deletes the owner's record and entries in the next batch. The owner never runs again.
func (o *Owner) Remove() {
	o.MarkDirty()
	o.removed = true
	o.cancelTimer()
}

// Removed reports whether Remove has been called.
func (o *Owner) Removed() bool { return o.removed }
