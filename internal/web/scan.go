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

// A scan is cached for scanKeepFactor times as long as it took. A small PE's figures are
// then always fresh, and however many clients watch a large PE, it scans about a tenth of the time.
const scanKeepFactor = 9

// maxScanAge limits how long a scan is cached, since a scan may have been slow only because it had to wait for the PE.
const maxScanAge = 10 * time.Second

// scan is the result of one pass over every pseudowire and cross-connect. All scrapes and status pages share it.
type scan struct {
	pseudowires, switches index
	faults                map[faultKey]int
	leading               bool // whether this member was the leader when the pass began
}

// index holds what is needed to count, order and search a list's rows.
type index struct {
	entries []entry // the worst first
	counts
}

type counts struct {
	States      map[report.State]int `json:"states"`
	Unprotected int                  `json:"unprotected"`
	Impaired    map[report.Cause]int `json:"impaired"` // counts the rows that are up or standby, and yet have a cause
	causes      map[report.Cause]int // counts the rows that are down
}

// entry is one row of an index.
type entry struct {
	name  string
	rank  rank
	words string // the search terms, in lower case, each with a space before and after it
}

// rank orders rows by how much they need an operator's attention.
type rank uint8

const (
	broken rank = iota
	degraded
	healthy
	disabled
)

// faultKey groups the pseudowires and cross-connects that are down for one cause at one PE.
type faultKey struct {
	At    pw.RouterID  `json:"at,omitzero"`
	Cause report.Cause `json:"cause"`
}

// scanCache holds the latest scan until it is too old.
type scanCache struct {
	lock   lock // held during a pass, so that only one runs at a time
	latest atomic.Pointer[scan]
}

// get returns the cached scan, or makes a new one. A scan that was made in another role, leader or follower, is not used.
func (c *scanCache) get(ctx context.Context, b Backend) (*scan, error) {
	if err := c.lock.acquire(ctx); err != nil {
		return nil, err
	}
	if latest := c.latest.Load(); latest != nil && latest.leading == b.Leading() {
		c.lock.release()
		return latest, nil
	}
	// The pass goes on if the client gives up. Otherwise a client with
	// a short timeout would start one pass after another, and finish none.
	var result *scan
	done := make(chan error, 1)
	go func() {
		defer c.lock.release()
		var err error
		result, err = c.refresh(context.WithoutCancel(ctx), b)
		done <- err
	}()
	select {
	case err := <-done:
		return result, err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// refresh makes a scan and caches it.
func (c *scanCache) refresh(ctx context.Context, b Backend) (*scan, error) {
	ctx, cancel := context.WithTimeout(ctx, ClientTimeout)
	defer cancel()
	start := time.Now()
	s, err := scanAll(ctx, b)
	if err != nil {
		return nil, err
	}
	c.latest.Store(s)
	keep := min(scanKeepFactor*time.Since(start), maxScanAge)
	time.AfterFunc(keep, func() { c.latest.CompareAndSwap(s, nil) })
	return s, nil
}

func scanAll(ctx context.Context, b Backend) (*scan, error) {
	s := &scan{pseudowires: newIndex(), switches: newIndex(), faults: map[faultKey]int{}, leading: b.Leading()}
	all := []report.Filter{{}}
	if err := b.WalkPseudowires(ctx, all, s.addPseudowire); err != nil {
		return nil, err
	}
	if err := b.WalkSwitches(ctx, all, s.addSwitch); err != nil {
		return nil, err
	}
	s.pseudowires.sort()
	s.switches.sort()
	return s, nil
}

func (s *scan) addPseudowire(p *report.Pseudowire) {
	t := newTerms(p.Name, p.Condition)
	t.add(p.Config.Description, p.Config.Interface, p.Config.Signaling.String(), p.Protection)
	t.add(p.Config.SAII.String(), p.Config.TAII.String())
	t.addNumber(uint64(p.Config.ID))
	t.addNumber(uint64(p.Config.VLAN))
	t.addRouters(p.Remote.Address, p.Config.Remote)
	// A pseudowire that is not down itself is listed under the fault of its first path that is.
	worst := p.Condition
	r := rankOf(p.Condition)
	for _, path := range p.Paths {
		t.addRouters(path.Peer)
		t.addRouters(path.Hops...)
		if path.State == report.Down && worst.State != report.Down {
			worst = path.Condition
			r = degraded
			t.addFault(worst)
		}
		if path.Impaired() {
			r = min(r, degraded)
			t.add(string(path.Cause))
		}
	}
	if p.Protection == report.Unprotected && p.State == report.Up {
		r = degraded
		s.pseudowires.Unprotected++
	}
	s.countFault(worst)
	s.pseudowires.add(p.Name, p.Condition, r, t)
}

func (s *scan) addSwitch(x *report.Switch) {
	t := newTerms(x.Name, x.Condition)
	t.add(x.Signaling)
	t.addNumber(uint64(x.ID))
	t.addRouters(x.Source, x.Target)
	for i := range x.Segments {
		t.addRouters(x.Segments[i].Peer)
	}
	s.countFault(x.Condition)
	s.switches.add(x.Name, x.Condition, rankOf(x.Condition), t)
}

func (s *scan) countFault(condition report.Condition) {
	if condition.State == report.Down {
		s.faults[faultKey{condition.At, condition.Cause}]++
	}
}

func rankOf(c report.Condition) rank {
	switch {
	case c.State == report.Down:
		return broken
	case c.State == report.Disabled:
		return disabled
	case c.Impaired(), c.State == report.Up && c.Reason != "":
		return degraded
	}
	return healthy
}

func newIndex() index {
	return index{counts: counts{States: map[report.State]int{}, Impaired: map[report.Cause]int{}, causes: map[report.Cause]int{}}}
}

func (x *index) add(name string, c report.Condition, r rank, t terms) {
	x.entries = append(x.entries, entry{name: name, rank: r, words: strings.ToLower(string(t))})
	x.States[c.State]++
	if c.State == report.Down {
		x.causes[c.Cause]++
	}
	if c.Impaired() {
		x.Impaired[c.Cause]++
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

// terms collects a row's search terms, in the format of entry.words.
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
			*t = append(*t, word...)
			*t = append(*t, ' ')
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

// addFault adds a condition's cause, and the address of the PE at fault, both alone and as "at:ADDRESS".
func (t *terms) addFault(c report.Condition) {
	t.add(string(c.Cause))
	if c.At != 0 && c.State == report.Down {
		t.addRouters(c.At)
		*t = append(*t, "at:"...)
		t.addRouters(c.At)
	}
}

// search is a list of strings. A row matches if its search terms contain them all.
type search []string

// parseSearch splits the filter's text into words. Most may match part of a term. An address or a state
// must match a whole term, or else 198.51.100.1 would find 198.51.100.12, and "up" would find "backup".
func parseSearch(text string) (s search) {
	for word := range strings.FieldsSeq(strings.ToLower(text)) {
		_, stateErr := report.ParseState(word)
		_, addressErr := pw.ParseRouterID(strings.TrimPrefix(word, "at:"))
		if stateErr == nil || addressErr == nil || word == "protected" {
			word = " " + word + " "
		}
		s = append(s, word)
	}
	return s
}

func (s search) matches(words string) bool {
	for _, word := range s {
		if !strings.Contains(words, word) {
			return false
		}
	}
	return true
}
