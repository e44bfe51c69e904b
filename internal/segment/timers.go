package segment

import (
	"container/heap"
	"math"
	"time"
)

// Never is later than any deadline.
const Never Time = math.MaxInt64

const maxBackOff = time.Minute

// timers is the owners that have a deadline, the earliest first.
type timers []Owner

func (h *timers) Len() int           { return len(*h) }
func (h *timers) Less(i, j int) bool { return (*h)[i].Base().deadline < (*h)[j].Base().deadline }

func (h *timers) Swap(i, j int) {
	a, b := (*h)[i], (*h)[j]
	(*h)[i], (*h)[j] = b, a
	a.Base().timer, b.Base().timer = b.Base().timer, a.Base().timer
}

func (h *timers) Push(x any) {
	if o, ok := x.(Owner); ok {
		*h = append(*h, o)
		o.Base().timer = int32(len(*h))
	}
}

func (h *timers) Pop() any {
	last := len(*h) - 1
	o := (*h)[last]
	(*h)[last], *h, o.Base().timer = nil, (*h)[:last], 0
	return o
}

// Due reports whether a deadline has passed. If not, the owner is run again by then.
func (t *Table) Due(o Owner, deadline Time) bool {
	b := o.Base()
	switch {
	case deadline <= t.Now:
		return true
	case b.removed:
	case b.timer == 0:
		b.deadline = deadline
		heap.Push(&t.timers, o)
	case deadline < b.deadline:
		b.deadline = deadline
		heap.Fix(&t.timers, int(b.timer)-1)
	}
	return false
}

func (t *Table) cancel(o *Object) {
	if o.timer != 0 {
		heap.Remove(&t.timers, int(o.timer)-1)
	}
}

// BackOff returns when to try again: first after base, then twice as late each time, with jitter.
func (t *Table) BackOff(base time.Duration, tries uint8) Time {
	wait := min(base<<min(tries, 16), maxBackOff)
	return t.Now + wait - Time(t.Rand.Int64N(int64(wait/4)))
}

// Deadline returns when Tick next has work.
func (t *Table) Deadline() Time {
	if t.Rushing() {
		return t.alarms.until
	}
	deadline := Never
	if len(t.timers) > 0 {
		deadline = t.timers[0].Base().deadline
	}
	if len(t.lazy) > 0 {
		deadline = min(deadline, t.lazyAt)
	}
	for _, p := range t.order {
		if p.helping {
			deadline = min(deadline, p.helpUntil)
		}
	}
	return deadline
}

// tickSize bounds the work of one Tick, so that urgent inputs get their turn.
const tickSize = 256

// Tick does what is due.
func (t *Table) Tick() {
	if t.Rushing() {
		return
	}
	for _, p := range t.order {
		if p.helping && p.helpUntil <= t.Now {
			t.stopHelping(p)
		}
	}
	for n := 0; n < tickSize && len(t.timers) > 0 && t.timers[0].Base().deadline <= t.Now; n++ {
		o := t.timers[0]
		t.cancel(o.Base())
		t.Run(o)
	}
	if t.lazyAt <= t.Now {
		t.saveLazy()
	}
}
