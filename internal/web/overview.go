package web

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"time"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

const (
	pageSize  = 20
	maxFaults = 6
	maxSearch = 256
	// dialTimeout is short because a frozen leader accepts connections and then says nothing.
	dialTimeout = time.Second
	// memberPath is where the leader gives the other members the overview.
	memberPath = "/web/v1/overview"
)

// overview is all that the page shows at one time.
type overview struct {
	Status      report.Status             `json:"status"`
	Members     []report.Member           `json:"members"`
	Faults      []fault                   `json:"faults"`
	Pseudowires window[report.Pseudowire] `json:"pseudowires"`
	Switches    window[report.Switch]     `json:"switches"`
	Peers       window[report.Peer]       `json:"peers"`
}

type fault struct {
	place
	Count int `json:"count"`
}

// window is one page of the rows that match. Its counts are of all rows.
type window[T any] struct {
	counts
	Matched int `json:"matched"`
	Offset  int `json:"offset"`
	Size    int `json:"size"`
	Rows    []T `json:"rows"`
}

// query is a search, and the offset of each list's window.
type query struct {
	search                       search
	pseudowires, switches, peers int
}

func parseQuery(values url.Values) (q query, err error) {
	if len(values.Get("q")) > maxSearch {
		return q, fmt.Errorf("the filter is longer than %d bytes", maxSearch)
	}
	q.search = parseSearch(values.Get("q"))
	for key, offset := range map[string]*int{"pseudowires": &q.pseudowires, "switches": &q.switches, "peers": &q.peers} {
		if *offset, err = strconv.Atoi(cmp.Or(values.Get(key), "0")); err != nil || *offset < 0 {
			return q, fmt.Errorf("%s: %q is not a row's number", key, values.Get(key))
		}
	}
	return q, nil
}

// cut returns the empty window at an offset, and the names that belong in it. Past the end it gives the last one.
func cut[T any](x *index, s search, offset int) (w window[T], names []report.Filter) {
	w = window[T]{counts: x.counts, Size: pageSize, Rows: []T{}}
	offset -= offset % pageSize
	for i := range x.entries {
		if !s.matches(x.entries[i].words) {
			continue
		}
		if w.Matched%pageSize == 0 && w.Matched <= offset {
			w.Offset, names = w.Matched, names[:0]
		}
		if w.Matched++; len(names) < pageSize {
			names = append(names, report.Filter{Name: x.entries[i].name})
		}
	}
	return w, names
}

// overview answers from this member. The order comes from the census, and the rows are read afresh.
func (s *Server) overview(ctx context.Context, q query) (o overview, err error) {
	b := s.backend
	c, err := s.census.get(ctx, b)
	if err != nil {
		return o, err
	}
	var names []report.Filter
	o.Pseudowires, names = cut[report.Pseudowire](&c.pseudowires, q.search, q.pseudowires)
	if err := b.WalkPseudowires(ctx, names, func(p *report.Pseudowire) {
		p.Counters = b.Counters(attachment(p))
		o.Pseudowires.Rows = append(o.Pseudowires.Rows, *p)
	}); err != nil {
		return o, err
	}
	o.Switches, names = cut[report.Switch](&c.switches, q.search, q.switches)
	if err := b.WalkSwitches(ctx, names, func(x *report.Switch) { o.Switches.Rows = append(o.Switches.Rows, *x) }); err != nil {
		return o, err
	}
	peers, err := b.Peers(ctx, report.Filter{})
	if err != nil {
		return o, err
	}
	o.Peers, o.Faults = peerWindow(peers, q), c.worstFaults()
	if o.Members, err = b.Members(ctx); err != nil {
		return o, err
	}
	o.Status, err = b.Status(ctx)
	return o, err
}

func attachment(p *report.Pseudowire) pw.Attachment {
	return pw.Attachment{Interface: p.Config.Interface, VLAN: p.Config.VLAN}
}

func peerWindow(peers []report.Peer, q query) window[report.Peer] {
	x, byName := newIndex(), map[string]report.Peer{}
	for _, p := range peers {
		p.Config.Password, p.Config.PasswordFile = "", ""
		name := p.Address.String()
		t := newTerms(name, p.Condition)
		t.add(p.Config.Description, p.Tunnel.Interface)
		t.addNumber(uint64(p.Config.AS))
		x.add(name, p.Condition, rankOf(p.Condition), t)
		byName[name] = p
	}
	slices.SortStableFunc(x.entries, func(a, b entry) int { return cmp.Compare(a.rank, b.rank) }) // they came in order of address
	w, names := cut[report.Peer](&x, q.search, q.peers)
	for _, f := range names {
		w.Rows = append(w.Rows, byName[f.Name])
	}
	return w
}

func (c *census) worstFaults() []fault {
	faults := []fault{}
	for place, count := range c.faults {
		faults = append(faults, fault{place, count})
	}
	slices.SortFunc(faults, func(a, b fault) int {
		return cmp.Or(cmp.Compare(b.Count, a.Count), cmp.Compare(a.At, b.At), cmp.Compare(a.Cause, b.Cause))
	})
	return faults[:min(len(faults), maxFaults)]
}

// serveOverview gives the leader's view or, with none in reach, this member's, marked stale.
func (s *Server) serveOverview(w http.ResponseWriter, r *http.Request) {
	answer(w, r, func(ctx context.Context, q query) (overview, error) {
		if s.backend.Leading() {
			return s.overview(ctx, q)
		}
		o, unreached := s.askLeader(ctx, r.URL.RawQuery)
		if unreached != nil {
			o, err := s.overview(ctx, q)
			o.Status.Stale, o.Status.Reason = true, unreached.Error()
			return o, err
		}
		own := s.backend.Machine()
		o.Status.Role, o.Status.Dataplane, o.Status.Started = own.Role, own.Dataplane, own.Started
		o.Status.Ready, o.Status.Reason = own.Ready, own.Reason
		return o, nil
	})
}

// MemberHandler serves the other members' pages, whether or not this one has a
// monitoring port, and passes their other requests to next.
func (s *Server) MemberHandler(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != memberPath {
			next.ServeHTTP(w, r)
			return
		}
		answer(w, r, func(ctx context.Context, q query) (overview, error) {
			if !s.backend.Leading() {
				return overview{}, errors.New("the leader has changed")
			}
			return s.overview(ctx, q)
		})
	})
}

func answer(w http.ResponseWriter, r *http.Request, get func(context.Context, query) (overview, error)) {
	q, err := parseQuery(r.URL.Query())
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	ctx, cancel := context.WithTimeout(r.Context(), 2*readTimeout) // first the leader, then this member
	defer cancel()
	o, err := get(ctx, q)
	if err != nil {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(o) // it fails only if the client has gone
}

func (s *Server) askLeader(ctx context.Context, rawQuery string) (o overview, err error) {
	ctx, cancel := context.WithTimeout(ctx, readTimeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://leader"+memberPath+"?"+rawQuery, nil)
	if err != nil {
		return o, err
	}
	transport := &http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		ctx, cancel := context.WithTimeout(ctx, dialTimeout)
		defer cancel()
		return s.backend.DialLeader(ctx)
	}}
	response, err := transport.RoundTrip(request)
	if err != nil {
		return o, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return o, fmt.Errorf("the leader answered %s", response.Status)
	}
	err = json.NewDecoder(response.Body).Decode(&o)
	return o, err
}
