package engine

import "container/heap"

// SetTimer has the owner run again no later than the deadline. An owner has one
// timer, which keeps the earliest deadline, so each run must set again whatever
// it still waits for.
func (o *Owner) SetTimer(deadline Time) {
	switch {
	case o.removed:
	case o.heapIndex == 0:
		o.deadline = deadline
		heap.Push(&o.engine.timers, o)
	case deadline < o.deadline:
		o.deadline = deadline
		heap.Fix(&o.engine.timers, int(o.heapIndex)-1)
	}
}

// RunSoon has the owner run from a timer. Timers run a few owners at a time, so many may ask at once.
func (o *Owner) RunSoon() { o.SetTimer(o.engine.Now() + 1) }

func (o *Owner) cancelTimer() {
	if o.heapIndex != 0 {
		heap.Remove(&o.engine.timers, int(o.heapIndex)-1)
	}
}

// timers is a heap of the owners that have a timer, the earliest first.
type timers []*Owner

func (h *timers) Len() int           { return len(*h) }
func (h *timers) Less(i, j int) bool { return (*h)[i].deadline < (*h)[j].deadline }

func (h *timers) Swap(i, j int) {
	a, b := (*h)[i], (*h)[j]
	(*h)[i], (*h)[j] = b, a
	a.heapIndex, b.heapIndex = b.heapIndex, a.heapIndex
}

func (h *timers) Push(x any) {
	if o, ok := x.(*Owner); ok {
		*h = append(*h, o)
		o.heapIndex = int32(len(*h))
	}
}

func (h *timers) Pop() any {
	last := len(*h) - 1
	o := (*h)[last]
	(*h)[last] = nil
	*h = (*h)[:last]
	o.heapIndex = 0
	return o
}
