package cluster

import (
	"context"
	"time"
)

// wakeup tells one goroutine that there is something to look at.
type wakeup chan struct{}

func newWakeup() wakeup { return make(wakeup, 1) }

func (w wakeup) signal() {
	select {
	case w <- struct{}{}:
	default:
	}
}

func (w wakeup) clear() {
	select {
	case <-w:
	default:
	}
}

// wait reports whether it was woken before ctx ended.
func (w wakeup) wait(ctx context.Context) bool {
	select {
	case <-w:
		return true
	case <-ctx.Done():
		return false
	}
}

// sleep reports whether d passed before ctx ended.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return ctx.Err() == nil
	case <-ctx.Done():
		return false
	}
}

// poll reports whether done came true within limit. It is for rare, short waits.
func poll(ctx context.Context, limit time.Duration, done func() bool) bool {
	for deadline := time.Now().Add(limit); !done(); {
		if time.Now().After(deadline) || !sleep(ctx, time.Millisecond) {
			return false
		}
	}
	return true
}

// await runs a call into Raft, and stops waiting for it when ctx ends. Raft's
// calls take no context, and block for as long as the disk does.
func await(ctx context.Context, call func() error) error {
	result := make(chan error, 1)
	go func() { result <- call() }()
	select {
	case err := <-result:
		return err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
