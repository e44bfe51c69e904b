package node

import (
	"context"
	"iter"
	"log/slog"
	"maps"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mspw/mspw/internal/report"
)

const (
	subscriberQueue = 4096
	// logBurst is how many changes of one kind are logged in a second; the rest are counted.
	logBurst = 20
)

// events passes changes of state to the log and to whoever follows them.
type events struct {
	log *slog.Logger

	mu          sync.Mutex
	subscribers map[*subscriber]struct{}
	// bursts is by kind, so that a peer's failure is not lost among those of its pseudowires.
	bursts map[string]*burst
}

func newEvents(log *slog.Logger) *events {
	return &events{log: log, subscribers: map[*subscriber]struct{}{}, bursts: map[string]*burst{}}
}

// burst is one second's changes.
type burst struct {
	logged   int
	unlogged map[report.State]int
}

type subscriber struct {
	queue  chan report.Event
	missed atomic.Int64
}

func (e *events) publish(list ...report.Event) {
	if len(list) == 0 {
		return
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, event := range list {
		e.write(event)
		for s := range e.subscribers {
			select {
			case s.queue <- event:
			default:
				s.missed.Add(1)
			}
		}
	}
}

func (e *events) write(event report.Event) {
	if event.Kind == "summary" {
		e.log.Info(event.Reason)
		return
	}
	b := e.bursts[event.Kind]
	if b == nil {
		b = &burst{unlogged: map[report.State]int{}}
		e.bursts[event.Kind] = b
		time.AfterFunc(time.Second, func() { e.summarise(event.Kind) })
	}
	if b.logged == logBurst {
		b.unlogged[event.State]++
		return
	}
	b.logged++
	attrs := []any{"name", event.Name}
	if event.Cause != "" {
		attrs = append(attrs, "cause", event.Cause)
	}
	if event.At != 0 {
		attrs = append(attrs, "at", event.At)
	}
	if event.Reason != "" {
		attrs = append(attrs, "reason", event.Reason)
	}
	e.log.Log(context.Background(), level(event.State == report.Down), event.Kind+" is "+string(event.State), attrs...)
}

func (e *events) summarise(kind string) {
	e.mu.Lock()
	defer e.mu.Unlock()
	unlogged := e.bursts[kind].unlogged
	delete(e.bursts, kind)
	if len(unlogged) == 0 {
		return
	}
	attrs := []any{"kind", kind}
	for _, state := range slices.Sorted(maps.Keys(unlogged)) {
		attrs = append(attrs, string(state), unlogged[state])
	}
	e.log.Log(context.Background(), level(unlogged[report.Down] > 0), "more changes of state in the last second", attrs...)
}

func level(fault bool) slog.Level {
	if fault {
		return slog.LevelWarn
	}
	return slog.LevelInfo
}

// Events implements api.Backend.
func (n *node) Events(ctx context.Context) iter.Seq[report.Event] { return n.events.follow(ctx) }

func (e *events) follow(ctx context.Context) iter.Seq[report.Event] {
	s := &subscriber{queue: make(chan report.Event, subscriberQueue)}
	e.mu.Lock()
	defer e.mu.Unlock()
	e.subscribers[s] = struct{}{}
	context.AfterFunc(ctx, func() {
		e.mu.Lock()
		defer e.mu.Unlock()
		delete(e.subscribers, s)
	})
	return func(yield func(report.Event) bool) {
		for {
			if event, ok := s.next(ctx); !ok || !yield(event) {
				return
			}
		}
	}
}

// next tells of what was missed as soon as the reader has caught up, since no other event may ever come.
func (s *subscriber) next(ctx context.Context) (report.Event, bool) {
	if len(s.queue) == 0 {
		if missed := s.missed.Swap(0); missed > 0 {
			reason := strconv.FormatInt(missed, 10) + " events were left out, because they were not read in time"
			return report.Event{Time: time.Now(), Kind: "summary", Condition: report.Condition{Reason: reason}}, true
		}
	}
	select {
	case <-ctx.Done():
		return report.Event{}, false
	case event := <-s.queue:
		return event, true
	}
}
