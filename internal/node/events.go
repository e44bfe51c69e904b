package node

import (
	"context"
	"iter"
	"log/slog"
	"strconv"
	"sync"
	"time"

	"github.com/mspw/mspw/internal/report"
)

const (
	subscriberQueue = 4096
	// logBurst is how many changes of pseudowires and switches are logged in a second; the rest are counted.
	logBurst = 20
)

// events passes changes of state to the log and to whoever follows them.
type events struct {
	log *slog.Logger

	mu          sync.Mutex
	subscribers map[*subscriber]struct{}
	window      time.Time
	logged      int
	unlogged    map[report.State]int
}

type subscriber struct {
	queue  chan report.Event
	missed int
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
			s.send(event)
		}
	}
}

func (s *subscriber) send(event report.Event) {
	if len(s.queue) > subscriberQueue-2 {
		s.missed++
		return
	}
	if s.missed > 0 {
		s.queue <- report.Event{Time: event.Time, Kind: "summary", Condition: report.Condition{
			Reason: strconv.Itoa(s.missed) + " events were left out, because they were not read in time",
		}}
		s.missed = 0
	}
	s.queue <- event
}

func (e *events) write(event report.Event) {
	if time.Since(e.window) >= time.Second {
		e.window, e.logged = time.Now(), 0
	}
	if event.Kind == "pseudowire" || event.Kind == "switch" {
		if e.logged++; e.logged > logBurst {
			if e.unlogged == nil {
				e.unlogged = map[report.State]int{}
				time.AfterFunc(time.Second, e.summarise)
			}
			e.unlogged[event.State]++
			return
		}
	}
	if event.Kind == "summary" {
		e.log.Info(event.Reason)
		return
	}
	attrs := []any{"name", event.Name}
	if event.Reason != "" {
		attrs = append(attrs, "reason", event.Reason)
	}
	e.log.Info(event.Kind+" is "+string(event.State), attrs...)
}

func (e *events) summarise() {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.log.Info("more pseudowires and switches changed", "up", e.unlogged[report.Up], "down", e.unlogged[report.Down])
	e.unlogged = nil
}

// Events implements api.Backend.
func (n *node) Events(ctx context.Context) iter.Seq[report.Event] {
	e, s := &n.events, &subscriber{queue: make(chan report.Event, subscriberQueue)}
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.subscribers == nil {
		e.subscribers = map[*subscriber]struct{}{}
	}
	e.subscribers[s] = struct{}{}
	context.AfterFunc(ctx, func() {
		e.mu.Lock()
		defer e.mu.Unlock()
		delete(e.subscribers, s)
	})
	return func(yield func(report.Event) bool) {
		for {
			select {
			case <-ctx.Done():
				return
			case event := <-s.queue:
				if !yield(event) {
					return
				}
			}
		}
	}
}
