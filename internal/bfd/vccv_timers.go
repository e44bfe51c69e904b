package bfd

import (
	"container/heap"
	"time"
)

// timers is a heap of all the paths' sessions, with the one that is due first on top.
type timers []*path

func (t *timers) Len() int           { return len(*t) }
func (t *timers) Less(i, j int) bool { return (*t)[i].due.Before((*t)[j].due) }

func (t *timers) Swap(i, j int) {
	paths := *t
	paths[i], paths[j] = paths[j], paths[i]
	paths[i].position = i
	paths[j].position = j
}

func (t *timers) Push(x any) {
	if p, ok := x.(*path); ok {
		p.position = len(*t)
		*t = append(*t, p)
	}
}

func (t *timers) Pop() any {
	last := len(*t) - 1
	p := (*t)[last]
	(*t)[last] = nil
	*t = (*t)[:last]
	return p
}

func (t *timers) set(p *path, due time.Time) {
	p.due = due
	heap.Fix(t, p.position)
}

// maxRounding is the most that a periodic packet is delayed, so that many sessions can send in one wake-up.
const maxRounding = 32 * time.Millisecond

// nextTimer returns when a session must next be run.
func (p *path) nextTimer(now time.Time) time.Time {
	wait := time.Hour
	switch {
	case p.hasPacketDue(now):
		wait = p.turn.Sub(now)
	case p.sendsPeriodically():
		// Jitter leaves a tenth of the interval, so the packet is still in time.
		step := min(p.transmitInterval()/16, maxRounding)
		next := p.nextPeriodic()
		wait = next.Sub(now) + step - time.Duration(next.UnixNano())%step
	}
	return now.Add(p.waitToExpire(now, wait))
}
