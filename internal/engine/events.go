package engine

import (
	"slices"
	"strconv"

	"github.com/mspw/mspw/internal/report"
)

// maxEvents bounds the events of one Observe. Any more are only counted.
const maxEvents = 1024

// observer is the owners that may have changed their state, and the events that they have announced.
type observer struct {
	owners  []*Owner
	events  []report.Event
	omitted int
	// backupsLost counts the omitted events that say that a pseudowire has lost its backup.
	backupsLost int
}

func (o *Owner) observeLater() {
	if o.queued&inObserver == 0 {
		o.queued |= inObserver
		o.engine.observer.owners = append(o.engine.observer.owners, o)
	}
}

// ExpectRuns makes room for so many owners that are about to run.
func (e *Engine) ExpectRuns(owners int) { e.observer.owners = slices.Grow(e.observer.owners, owners) }

// Observe lets each owner that has run or been saved notice a change of its
// state. It returns their events, which are valid until the next call.
func (e *Engine) Observe() []report.Event {
	v := &e.observer
	for _, o := range v.owners {
		o.queued &^= inObserver
		if !o.removed {
			o.handler.Observe()
		}
	}
	v.owners = reuse(v.owners)

	if v.omitted > 0 {
		v.events = append(v.events, e.summary())
		v.omitted = 0
		v.backupsLost = 0
	}
	events := v.events
	v.events = v.events[:0]
	return events
}

// summary returns the event that stands for those that were omitted.
func (e *Engine) summary() report.Event {
	v := &e.observer
	event := e.NewEvent("summary", "", report.Condition{Reason: strconv.Itoa(v.omitted) + " more changes of state at the same moment"})
	if v.backupsLost > 0 {
		event.Reason += ", in " + strconv.Itoa(v.backupsLost) + " of which a pseudowire lost its backup"
		event.Protection = report.Unprotected
	}
	return event
}

// AnnounceLostBackup is Announce for a pseudowire that has lost its backup. If the event is omitted, the summary counts the loss.
func (e *Engine) AnnounceLostBackup(event report.Event) {
	if len(e.observer.events) >= maxEvents {
		e.observer.backupsLost++
	}
	e.Announce(func() report.Event { return event })
}

// NewEvent returns an event at the present time.
func (e *Engine) NewEvent(kind, name string, c report.Condition) report.Event {
	return report.Event{Time: e.clock.Wall, Kind: kind, Name: name, Condition: c}
}

// Announce reports a change of state. Beyond maxEvents it only counts the change, and does not call describe.
func (e *Engine) Announce(describe func() report.Event) {
	v := &e.observer
	if len(v.events) >= maxEvents {
		v.omitted++
		return
	}
	v.events = append(v.events, describe())
}
