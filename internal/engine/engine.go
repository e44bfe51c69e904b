// Package engine runs a PE's owners, which are its pseudowires and
// cross-connects. It keeps their timers, saves their records in batches, and
// gathers what they want done as data. It knows nothing of label procedures,
// does no I/O and reads no clock.
package engine

import (
	"math"
	"time"

	"github.com/mspw/mspw/internal/record"
)

// Time is how long the engine has existed.
type Time = time.Duration

// Never is later than any deadline.
const Never Time = math.MaxInt64

// Clock is the moment of an input.
type Clock struct {
	Now  Time
	Wall time.Time // Only events use the time of day.
}

// maxOwnersPerTick bounds the work of one Tick, so that urgent inputs get their turn.
const maxOwnersPerTick = 256

// Engine holds what is due and what is to be done.
type Engine struct {
	clock    Clock
	format   record.Format
	lastID   record.ID
	timers   timers
	failover massFailover
	urgent   urgent
	batches  batches
	deferred deferredSaves
	observer observer
}

// New returns an engine with no owners.
func New() *Engine {
	return &Engine{format: record.FirstFormat, batches: batches{open: 1}}
}

// SetClock gives the time of the input that follows.
func (e *Engine) SetClock(c Clock) { e.clock = c }

// Now returns the time of the present input.
func (e *Engine) Now() Time { return e.clock.Now }

// SetFormat chooses the format of the records that are written from now on.
func (e *Engine) SetFormat(f record.Format) { e.format = f }

// Format returns that format.
func (e *Engine) Format() record.Format { return e.format }

// StartRecord has a codec start a record in that format.
func (e *Engine) StartRecord(c *record.Codec) {
	c.SetFormat(e.format)
	c.Write()
}

// NewID returns a record ID that has never been used.
func (e *Engine) NewID() record.ID {
	e.lastID++
	return e.lastID
}

// CodeLastID writes or reads the last ID that NewID returned.
func (e *Engine) CodeLastID(c *record.Codec) { record.Uint(c, &e.lastID) }

// Deadline returns when Tick next has work.
func (e *Engine) Deadline() Time {
	if e.InMassFailover() {
		return e.failover.until
	}
	deadline := Never
	if len(e.timers) > 0 {
		deadline = e.timers[0].deadline
	}
	if len(e.deferred.owners) > 0 {
		deadline = min(deadline, e.deferred.due)
	}
	return deadline
}

// Tick runs the owners whose timers have expired, and starts the saves that were deferred.
func (e *Engine) Tick() {
	if e.InMassFailover() {
		return
	}
	for range maxOwnersPerTick {
		if len(e.timers) == 0 || e.timers[0].deadline > e.Now() {
			break
		}
		o := e.timers[0]
		o.cancelTimer()
		o.Run()
	}
	if e.deferred.due <= e.Now() {
		e.saveDeferred()
	}
}
