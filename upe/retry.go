package upe

import (
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/engine"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/segment"
)

const (
	// firstRetry is the back-off after the first try.
	firstRetry = 100 * time.Millisecond
	// anyTarget stands for all targets in a retry hint.
	anyTarget pw.RouterID = 0
)

// backOff spaces a pseudowire's tries to signal.
type backOff struct {
	next     segment.Time // No try is made before then.
	failures uint8        // Each doubles the wait.
	tries    uint16       // It chooses the next hop, or the S-PEs to exclude, of the next try.
}

// countTry starts the wait that follows a try, and has the pseudowire run when that ends.
func (b *backOff) countTry(w *pseudowire) {
	b.next = w.table().BackOff(firstRetry, b.failures)
	b.failures = min(b.failures+1, segment.MaxTries)
	b.tries++
	w.SetTimer(b.next)
}

// countTryOfRound is countTry for a pseudowire that takes several next hops in turn. The wait grows only once each has had its turn.
func (b *backOff) countTryOfRound(w *pseudowire, hops int) {
	if hops == 0 || int(b.tries+1)%hops == 0 {
		b.countTry(w)
		return
	}
	b.next = w.table().BackOff(firstRetry, 0)
	b.failures = max(b.failures, 1)
	b.tries++
	w.SetTimer(b.next)
}

// retryHints is the targets that may be reachable again, so that their pseudowires need not wait for their back-off to end.
type retryHints struct {
	targets   map[pw.RouterID]bool
	notBefore segment.Time
}

// Prompt takes a retry hint: the given target may be reachable again. Zero stands for any target.
func (u *UPE) Prompt(target pw.RouterID) {
	if len(u.hints.targets) > len(u.all) {
		target = anyTarget // This bounds the list, whatever peers send.
	}
	u.hints.targets[target] = true
}

// PromptAII takes a retry hint for the pseudowire whose Mapping has the given identifiers.
func (u *UPE) PromptAII(ai pw.AI) {
	if w := u.byIdentity[Identity{signaling: config.AII, ai: ai.Canonical()}]; w != nil {
		u.Prompt(w.remote)
	}
}

// Deadline returns when Tick next has work.
func (u *UPE) Deadline() segment.Time {
	if len(u.hints.targets) == 0 {
		return engine.Never
	}
	return u.hints.notBefore
}

// Tick ends the back-off of the pseudowires that have had a retry hint.
func (u *UPE) Tick() {
	now := u.table.Now()
	if u.Deadline() > now {
		return
	}
	for _, w := range u.all {
		if !u.hints.targets[anyTarget] && !u.hints.targets[w.remote] {
			continue
		}
		w.role.resetBackOff()
		if w.role.wantsToSignal() {
			w.RunSoon()
		}
	}
	clear(u.hints.targets)
	u.hints.notBefore = now + segment.HintInterval
}
