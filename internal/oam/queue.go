package oam

import (
	"container/heap"

	"github.com/mspw/mspw/internal/segment"
)

// timer is a deadline of a static segment's.
type timer struct {
	owner *static
	at    segment.Time
	slot  int // one more than its place in the queue
}

// queue is a heap of timers, the earliest first.
type queue []*timer

func (q *queue) Len() int           { return len(*q) }
func (q *queue) Less(i, j int) bool { return (*q)[i].at < (*q)[j].at }

func (q *queue) Swap(i, j int) {
	a, b := (*q)[i], (*q)[j]
	(*q)[i], (*q)[j], a.slot, b.slot = b, a, b.slot, a.slot
}

func (q *queue) Push(x any) {
	if t, ok := x.(*timer); ok {
		*q = append(*q, t)
		t.slot = len(*q)
	}
}

func (q *queue) Pop() any {
	last := len(*q) - 1
	t := (*q)[last]
	(*q)[last], *q, t.slot = nil, (*q)[:last], 0
	return t
}

func (q *queue) set(t *timer, at segment.Time) {
	q.cancel(t)
	t.at = at
	heap.Push(q, t)
}

func (q *queue) cancel(t *timer) {
	if t.slot != 0 {
		heap.Remove(q, t.slot-1)
	}
}

func (q *queue) pop() *static {
	t := (*q)[0]
	q.cancel(t)
	return t.owner
}

func (q *queue) deadline() segment.Time {
	if len(*q) == 0 {
		return segment.Never
	}
	return (*q)[0].at
}
