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
	unlogged map[string]int // It counts each state, and each warning about those that are not down.
	warning  bool           // One of the unlogged events would have been a warning.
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
		e.log.Log(context.Background(), level(event.Protection == report.Unprotected), event.Reason)
		return
	}
	b := e.bursts[event.Kind]
	if b == nil {
		b = &burst{unlogged: map[string]int{}}
		e.bursts[event.Kind] = b
		time.AfterFunc(time.Second, func() { e.summarise(event.Kind) })
	}
	if b.logged == logBurst {
		b.count(event)
		return
	}
	b.logged++
	attrs := []any{"name", event.Name}
	if event.Protection != "" {
		attrs = append(attrs, "protection", event.Protection)
	}
	if event.Cause != "" {
		attrs = append(attrs, "cause", event.Cause)
	}
	if event.At != 0 {
		attrs = append(attrs, "at", event.At)
	}
	if event.Reason != "" {
		attrs = append(attrs, "reason", event.Reason)
	}
	e.log.Log(context.Background(), level(isWarning(event)), event.Kind+" is "+string(event.State), attrs...)
}

// count notes an event that is not logged.
func (b *burst) count(event report.Event) {
	b.unlogged[string(event.State)]++
	if lacksBackup(event) {
		b.unlogged[report.Unprotected]++
	}
	if event.Impaired() {
		b.unlogged[string(event.Cause)]++
	}
	if isWarning(event) {
		b.warning = true
	}
}

func isWarning(event report.Event) bool {
	return event.State == report.Down || lacksBackup(event) || event.Impaired()
}

// lacksBackup reports whether a change, such as a fail-over or the loss of the standby path, leaves a pseudowire
// without the backup that it wants. One that has just come up gives no reason, and may find its backup in a moment.
func lacksBackup(event report.Event) bool {
	return event.State == report.Up && event.Protection == report.Unprotected && event.Reason != ""
}

func (e *events) summarise(kind string) {
	e.mu.Lock()
	defer e.mu.Unlock()
	b := e.bursts[kind]
	delete(e.bursts, kind)
	if len(b.unlogged) == 0 {
		return
	}
	attrs := []any{"kind", kind}
	for _, key := range slices.Sorted(maps.Keys(b.unlogged)) {
		attrs = append(attrs, key, b.unlogged[key])
	}
	e.log.Log(context.Background(), level(b.warning), "more changes of state in the last second", attrs...)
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
