package oam

import (
	"time"

	"github.com/mspw/mspw/internal/pw"
)

// We answer a burst of answerBurst requests from one peer, and then one for each answerInterval.
const (
	answerInterval = 5 * time.Millisecond
	answerBurst    = 100
)

// bucket is a token bucket, kept as the time at which it will be full again.
type bucket struct{ full time.Time }

// take removes a token. It returns false if there is none.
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

// Limiter limits the rate at which echo requests are answered.
// Each peer has its own bucket, so that a flood from one does not stop the answers to the others.
type Limiter map[pw.RouterID]bucket

// Take counts a request, and returns whether it may be answered.
func (l Limiter) Take(at Arrival) bool {
	b := l[at.From]
	allowed := b.take(at.Time, answerInterval, answerBurst)
	l[at.From] = b
	return allowed
}
