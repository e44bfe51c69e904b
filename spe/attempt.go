package spe

import (
	"slices"
	"time"

	"github.com/mspw/mspw/internal/engine"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/segment"
)

const (
	// attemptTime is how long further forward Mappings of an attempt are recognised as duplicates.
	attemptTime = 10 * time.Second
	maxAttempts = 65536
	// maxUses bounds how often one attempt goes to one next hop. That keeps its messages linear in the number of links.
	maxUses = 3
)

// attempts is the recent attempts that have reached this S-PE.
type attempts struct {
	byKey map[attemptKey]*attempt
	byAge []*attempt // The oldest comes first.
}

type attemptKey struct {
	pw.Service
	number pw.Attempt
}

// attempt is one flood from a source, which may reach this S-PE by several ways.
// It lets only one of those forward Mappings go to each next hop at a time (draft §9.1.2).
// A nil attempt is one that has been forgotten, and holds nothing back.
type attempt struct {
	key     attemptKey
	expires segment.Time
	members []*flooded
	hops    []nextHop
	running bool // runHeldBack is under way.
}

// nextHop is a peer that the attempt has been sent to.
type nextHop struct {
	peer     pw.RouterID
	uses     int
	mayRetry bool // The last Mapping failed there, but one that came another way might not.
}

// join adds a cross-connect to the attempt of its forward Mapping.
func (all *attempts) join(x *flooded, now segment.Time) {
	m := x.upstream().Remote()
	key := attemptKey{m.Service(), m.MS().Attempt}
	a := all.byKey[key]
	if a == nil {
		a = &attempt{key: key, expires: now + attemptTime}
		all.byKey[key] = a
		all.byAge = append(all.byAge, a)
		all.expire(now)
	}
	// The list is replaced, not edited, because runHeldBack may be reading it.
	a.members = slices.DeleteFunc(slices.Clone(a.members), (*flooded).Removed)
	a.members = append(a.members, x)
	x.attempt = a
}

// deadline returns when expire next has work. It rounds up to a second, so that many attempts expire in one go.
func (all *attempts) deadline() segment.Time {
	if len(all.byAge) == 0 {
		return engine.Never
	}
	return all.byAge[0].expires.Truncate(time.Second) + time.Second
}

func (all *attempts) expire(now segment.Time) {
	for len(all.byAge) > maxAttempts || len(all.byAge) > 0 && all.byAge[0].expires <= now {
		a := all.byAge[0]
		for _, x := range a.members {
			x.attempt = nil
		}
		delete(all.byKey, a.key)
		all.byAge[0] = nil
		all.byAge = all.byAge[1:]
	}
}

func (a *attempt) hop(peer pw.RouterID) *nextHop {
	if a == nil {
		return nil
	}
	if i := slices.IndexFunc(a.hops, func(h nextHop) bool { return h.peer == peer }); i >= 0 {
		return &a.hops[i]
	}
	return nil
}

// mayUse reports whether a forward Mapping may go to a next hop now.
func (a *attempt) mayUse(peer pw.RouterID) bool {
	h := a.hop(peer)
	return h == nil || h.mayRetry && h.uses < maxUses
}

// use records that a forward Mapping goes to a next hop.
func (a *attempt) use(peer pw.RouterID) {
	if h := a.hop(peer); h != nil {
		h.uses++
		h.mayRetry = false
	} else if a != nil {
		a.hops = append(a.hops, nextHop{peer: peer, uses: 1})
	}
}

// failed lets another forward Mapping try a next hop, unless each would be refused there for the same reason.
func (a *attempt) failed(peer pw.RouterID, code pw.Code) {
	sameForAll := code == pw.NotSelected || code == pw.Duplicate || code == pw.AIIUnreachable || code == pw.UnknownTAI
	if h := a.hop(peer); h != nil && !sameForAll {
		h.mayRetry = true
	}
}

// undecided reports whether one of the attempt's Mappings has gone on, and has been neither answered nor released.
func (a *attempt) undecided() bool {
	return a != nil && slices.ContainsFunc(a.members, func(x *flooded) bool {
		return !x.Removed() && x.progress != choosing && !x.upstream().Answered()
	})
}

// hasPathAbove reports whether a path of this attempt with a higher priority crosses this S-PE.
func (a *attempt) hasPathAbove(priority uint8) bool {
	above := func(s *segment.Segment) bool { return s.Stitched() != nil && s.RemotePriority() > priority }
	return a != nil && slices.ContainsFunc(a.members, func(x *flooded) bool { return slices.ContainsFunc(x.Segments(), above) })
}

// runHeldBack lets the duplicates that are held back try again, or give up.
func (a *attempt) runHeldBack() {
	if a == nil || a.running {
		return
	}
	a.running = true
	for _, x := range a.members {
		if x.progress == choosing {
			x.Run()
		}
	}
	a.running = false
}
