package oam

import (
	"container/heap"

	"github.com/mspw/mspw/internal/engine"
)

// timer is one of a static segment's deadlines.
type timer struct {
	owner    *static
	at       engine.Time
	position int // its index in the queue plus one, or zero if it is not set
}

func (t *timer) running() bool { return t.position != 0 }

// queue is a heap of timers, the earliest first.
type queue []*timer

func (q *queue) Len() int           { return len(*q) }
func (q *queue) Less(i, j int) bool { return (*q)[i].at < (*q)[j].at }

func (q *queue) Swap(i, j int) {
	timers := *q
	timers[i], timers[j] = timers[j], timers[i]
	timers[i].position = i + 1
	timers[j].position = j + 1
}

func (q *queue) Push(x any) {
	if t, ok := x.(*timer); ok {
		*q = append(*q, t)
		t.position = len(*q)
	}
}

func (q *queue) Pop() any {
	last := len(*q) - 1
	t := (*q)[last]
	(*q)[last] = nil
	*q = (*q)[:last]
	t.position = 0
	return t
}

func (q *queue) set(t *timer, at engine.Time) {
	q.cancel(t)
	t.at = at
	heap.Push(q, t)
}

func (q *queue) cancel(t *timer) {
	if t.running() {
		heap.Remove(q, t.position-1)
	}
}

// pop removes the earliest timer, and returns its segment.
func (q *queue) pop() *static {
	t := (*q)[0]
	q.cancel(t)
	return t.owner
}

func (q *queue) deadline() engine.Time {
	if len(*q) == 0 {
		return engine.Never
	}
	return (*q)[0].at
}
