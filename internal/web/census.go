package web

import (
	"cmp"
	"context"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// censusRest is how many times its own cost a census is kept for. So a small PE
// is always seen afresh, and no number of watchers can keep a large one busy.
const censusRest = 9

// maxCensusAge bounds the rest after a census that was only kept waiting.
const maxCensusAge = 10 * time.Second

// census is one pass over every pseudowire and cross-connect, shared by all scrapes and pages.
type census struct {
	pseudowires, switches index
	faults                map[place]int
	leading               bool
}

// index is a list, worst first, with what it takes to count and search it.
type index struct {
	entries []entry
	counts
}

type counts struct {
	States      map[report.State]int `json:"states"`
	Unprotected int                  `json:"unprotected"`
	causes      map[report.Cause]int // of those that are down
}

type entry struct {
	name  string
	rank  rank
	words string // in lower case, each between spaces
}

// rank orders rows by how much they need an operator.
type rank uint8

const (
	broken rank = iota
	degraded
	sound
	disabled
)

// place is what the pseudowires and cross-connects that suffer one fault have in common.
type place struct {
	At    pw.RouterID  `json:"at,omitzero"`
	Cause report.Cause `json:"cause"`
}

type censusCache struct {
	turn   turn
	latest atomic.Pointer[census]
}

func (c *censusCache) get(ctx context.Context, b Backend) (*census, error) {
	if err := c.turn.take(ctx); err != nil {
		return nil, err
	}
	if latest := c.latest.Load(); latest != nil && latest.leading == b.Leading() {
		c.turn.release()
		return latest, nil
	}
	// The pass outlives a client that gives up, or an impatient one would start it again and again.
	var taken *census
	done := make(chan error, 1)
	go func() {
		defer c.turn.release()
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), ClientTimeout)
		defer cancel()
		var cost time.Duration
		var err error
		if taken, cost, err = takeCensus(ctx, b); err == nil {
			c.latest.Store(taken)
			time.AfterFunc(min(censusRest*cost, maxCensusAge), func() { c.latest.CompareAndSwap(taken, nil) })
		}
		done <- err
	}()
	select {
	case err := <-done:
		return taken, err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func takeCensus(ctx context.Context, b Backend) (_ *census, cost time.Duration, _ error) {
	c := &census{pseudowires: newIndex(), switches: newIndex(), faults: map[place]int{}, leading: b.Leading()}
	start, all := time.Now(), []report.Filter{{}}
	if err := b.WalkPseudowires(ctx, all, c.addPseudowire); err != nil {
		return nil, 0, err
	}
	if err := b.WalkSwitches(ctx, all, c.addSwitch); err != nil {
		return nil, 0, err
	}
	c.pseudowires.sort()
	c.switches.sort()
	return c, time.Since(start), nil
}

func (c *census) addPseudowire(p *report.Pseudowire) {
	t := newTerms(p.Name, p.Condition)
	t.add(p.Config.Description, p.Config.Interface, p.Config.Signaling.String(), p.Protection, p.Config.SAII.String(), p.Config.TAII.String())
	t.addNumber(uint64(p.Config.ID))
	t.addNumber(uint64(p.Config.VLAN))
	t.addRouters(p.Remote.Address, p.Config.Remote)
	worst, r := p.Condition, rankOf(p.Condition)
	for _, path := range p.Paths {
		t.addRouters(path.Peer)
		t.addRouters(path.Hops...)
		if path.State == report.Down && worst.State != report.Down {
			worst, r = path.Condition, degraded
			t.addFault(worst)
		}
	}
	if p.Protection == "unprotected" && p.State == report.Up {
		r = degraded
		c.pseudowires.Unprotected++
	}
	c.blame(worst)
	c.pseudowires.add(p.Name, p.Condition, r, t)
}

func (c *census) addSwitch(x *report.Switch) {
	t := newTerms(x.Name, x.Condition)
	t.add(x.Signaling)
	t.addNumber(uint64(x.ID))
	t.addRouters(x.Source, x.Target)
	for i := range x.Segments {
		t.addRouters(x.Segments[i].Peer)
	}
	c.blame(x.Condition)
	c.switches.add(x.Name, x.Condition, rankOf(x.Condition), t)
}

func (c *census) blame(condition report.Condition) {
	if condition.State == report.Down {
		c.faults[place{condition.At, condition.Cause}]++
	}
}

func rankOf(c report.Condition) rank {
	switch {
	case c.State == report.Down:
		return broken
	case c.State == report.Disabled:
		return disabled
	case c.State == report.Up && c.Reason != "":
		return degraded
	}
	return sound
}

func newIndex() index {
	return index{counts: counts{States: map[report.State]int{}, causes: map[report.Cause]int{}}}
}

func (x *index) add(name string, c report.Condition, r rank, t terms) {
	x.entries = append(x.entries, entry{name, r, strings.ToLower(string(t))})
	if x.States[c.State]++; c.State == report.Down {
		x.causes[c.Cause]++
	}
}

func (x *index) sort() {
	slices.SortFunc(x.entries, func(a, b entry) int {
		if a.rank != b.rank {
			return cmp.Compare(a.rank, b.rank)
		}
		return strings.Compare(a.name, b.name)
	})
}

// terms gathers the words by which a row can be found.
type terms []byte

func newTerms(name string, c report.Condition) terms {
	t := append(make(terms, 0, 192), ' ')
	t.add(name, string(c.State))
	t.addFault(c)
	return t
}

func (t *terms) add(words ...string) {
	for _, word := range words {
		if word != "" {
			*t = append(append(*t, word...), ' ')
		}
	}
}

func (t *terms) addNumber(n uint64) {
	if n != 0 {
		*t = append(strconv.AppendUint(*t, n, 10), ' ')
	}
}

func (t *terms) addRouters(ids ...pw.RouterID) {
	for _, id := range ids {
		if id != 0 {
			*t = append(id.Addr().AppendTo(*t), ' ')
		}
	}
}

func (t *terms) addFault(c report.Condition) {
	if t.add(string(c.Cause)); c.At != 0 && c.State == report.Down {
		t.addRouters(c.At)
		*t = append(*t, "at:"...)
		t.addRouters(c.At)
	}
}

// search is what a row's words must all contain.
type search []string

// parseSearch takes most words as fragments. An address or a state must match
// whole, or 198.51.100.1 would find 198.51.100.12, and "up" would find "backup".
func parseSearch(text string) (s search) {
	for word := range strings.FieldsSeq(strings.ToLower(text)) {
		_, notState := report.ParseState(word)
		_, notAddress := pw.ParseRouterID(strings.TrimPrefix(word, "at:"))
		if notState == nil || notAddress == nil || word == "protected" {
			word = " " + word + " "
		}
		s = append(s, word)
	}
	return s
}

func (s search) matches(words string) bool {
	return !slices.ContainsFunc(s, func(word string) bool { return !strings.Contains(words, word) })
}
