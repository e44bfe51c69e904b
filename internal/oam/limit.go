package oam

import (
	"time"

	"github.com/mspw/mspw/internal/pw"
)

// The rate of answers to one peer.
const (
	answerInterval = 5 * time.Millisecond
	answerBurst    = 100
)

// bucket is a token bucket, kept as the time at which it will be full again.
type bucket struct{ full time.Time }

func (b *bucket) take(now time.Time, interval time.Duration, burst int) bool {
	if b.full.Before(now) {
		b.full = now
	}
	if b.full.Sub(now) > time.Duration(burst-1)*interval {
		return false
	}
	b.full = b.full.Add(interval)
	return true
}

// Limiter limits the requests that are answered, peer by peer, so that one's flood costs the others nothing.
type Limiter map[pw.RouterID]bucket

// Allow reports whether a request may be answered.
func (l Limiter) Allow(at Arrival) bool {
	b := l[at.From]
	allowed := b.take(at.Time, answerInterval, answerBurst)
	l[at.From] = b
	return allowed
}
