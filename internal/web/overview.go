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

	"github.com/mspw/mspw/internal/report"
)

const (
	pageSize  = 20
	maxFaults = 6
	maxSearch = 256
	// dialTimeout is short because a frozen leader accepts a connection and then never answers.
	dialTimeout = time.Second
	// memberPath is where the leader gives the other members the overview.
	memberPath = "/web/v1/overview"
)

// overview is all that the page shows at one time.
type overview struct {
	Status      report.Status               `json:"status"`
	Members     []report.Member             `json:"members"`
	Faults      []fault                     `json:"faults"`
	Pseudowires listPage[report.Pseudowire] `json:"pseudowires"`
	Switches    listPage[report.Switch]     `json:"switches"`
	Peers       listPage[report.Peer]       `json:"peers"`
}

type fault struct {
	faultKey
	Count int `json:"count"`
}

// listPage is one page of the rows that match a search. Its counts include the rows that do not match.
type listPage[T any] struct {
	counts
	Matched int `json:"matched"`
	Offset  int `json:"offset"`
	Size    int `json:"size"`
	Rows    []T `json:"rows"`
}

// query is a search, and the offset of the page to show of each list.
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
		*offset, err = strconv.Atoi(cmp.Or(values.Get(key), "0"))
		if err != nil || *offset < 0 {
			return q, fmt.Errorf("%s: %q is not a row number", key, values.Get(key))
		}
	}
	return q, nil
}

// selectPage finds the page of matching rows that holds offset, or the last page if offset is past the end.
// It returns the page without its rows, and a filter for each row by which the caller can fetch it.
func selectPage[T any](x *index, s search, offset int) (w listPage[T], names []report.Filter) {
	w = listPage[T]{counts: x.counts, Size: pageSize, Rows: []T{}}
	offset -= offset % pageSize
	for i := range x.entries {
		if !s.matches(x.entries[i].words) {
			continue
		}
		if w.Matched%pageSize == 0 && w.Matched <= offset {
			// This row starts a page that is not past the wanted one, so we drop the page before it.
			w.Offset = w.Matched
			names = names[:0]
		}
		w.Matched++
		if len(names) < pageSize {
			names = append(names, report.Filter{Name: x.entries[i].name})
		}
	}
	return w, names
}

// overview answers from this member. The choice and order of the rows come from the cached scan, but the rows are read now.
func (s *Server) overview(ctx context.Context, q query) (o overview, err error) {
	b := s.backend
	c, err := s.scans.get(ctx, b)
	if err != nil {
		return o, err
	}
	var names []report.Filter
	o.Pseudowires, names = selectPage[report.Pseudowire](&c.pseudowires, q.search, q.pseudowires)
	addPseudowire := func(p *report.Pseudowire) {
		p.Counters = b.Counters(p.Config.Attachment())
		o.Pseudowires.Rows = append(o.Pseudowires.Rows, *p)
	}
	if err := b.WalkPseudowires(ctx, names, addPseudowire); err != nil {
		return o, err
	}
	o.Switches, names = selectPage[report.Switch](&c.switches, q.search, q.switches)
	addSwitch := func(x *report.Switch) { o.Switches.Rows = append(o.Switches.Rows, *x) }
	if err := b.WalkSwitches(ctx, names, addSwitch); err != nil {
		return o, err
	}
	peers, err := b.Peers(ctx, report.Filter{})
	if err != nil {
		return o, err
	}
	o.Peers = peerPage(peers, q)
	o.Faults = c.worstFaults()
	o.Members, err = b.Members(ctx)
	if err != nil {
		return o, err
	}
	o.Status, err = b.Status(ctx)
	return o, err
}

// peerPage returns the page of peers that q selects. Peers are few, so they are indexed for each request.
func peerPage(peers []report.Peer, q query) listPage[report.Peer] {
	x := newIndex()
	byName := map[string]report.Peer{}
	for _, p := range peers {
		for _, password := range p.Config.Passwords() {
			*password.Text = ""
			*password.File = ""
		}
		name := p.Address.String()
		t := newTerms(name, p.Condition)
		t.add(p.Config.Description, p.Tunnel.Interface)
		t.addNumber(uint64(p.Config.AS))
		x.add(name, p.Condition, rankOf(p.Condition), t)
		byName[name] = p
	}
	// The peers came in order of address, and a stable sort keeps that order within a rank.
	slices.SortStableFunc(x.entries, func(a, b entry) int { return cmp.Compare(a.rank, b.rank) })
	w, names := selectPage[report.Peer](&x, q.search, q.peers)
	for _, f := range names {
		w.Rows = append(w.Rows, byName[f.Name])
	}
	return w
}

// worstFaults returns the faults that affect the most rows.
func (s *scan) worstFaults() []fault {
	faults := []fault{}
	for key, count := range s.faults {
		faults = append(faults, fault{key, count})
	}
	slices.SortFunc(faults, func(a, b fault) int {
		return cmp.Or(cmp.Compare(b.Count, a.Count), cmp.Compare(a.At, b.At), cmp.Compare(a.Cause, b.Cause))
	})
	return faults[:min(len(faults), maxFaults)]
}

// serveOverview answers with the leader's overview. If it cannot reach a leader, it answers with this member's, marked stale.
func (s *Server) serveOverview(w http.ResponseWriter, r *http.Request) {
	respond(w, r, func(ctx context.Context, q query) (overview, error) {
		if s.backend.Leading() {
			return s.overview(ctx, q)
		}
		o, leaderErr := s.askLeader(ctx, r.URL.RawQuery)
		if leaderErr != nil {
			o, err := s.overview(ctx, q)
			o.Status.Stale = true
			o.Status.Reason = leaderErr.Error()
			return o, err
		}
		// These fields describe the member that was asked, not the leader.
		own := s.backend.Machine()
		o.Status.Role = own.Role
		o.Status.Dataplane = own.Dataplane
		o.Status.Started = own.Started
		o.Status.Ready = own.Ready
		o.Status.Reason = own.Reason
		return o, nil
	})
}

// MemberHandler serves the overview to the other members, even if this one
// has no monitoring port. It passes all their other requests to next.
func (s *Server) MemberHandler(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != memberPath {
			next.ServeHTTP(w, r)
			return
		}
		respond(w, r, func(ctx context.Context, q query) (overview, error) {
			if !s.backend.Leading() {
				return overview{}, errors.New("the leader has changed")
			}
			return s.overview(ctx, q)
		})
	})
}

// respond parses the request's query, and answers with the overview that get returns for it.
func respond(w http.ResponseWriter, r *http.Request, get func(context.Context, query) (overview, error)) {
	q, err := parseQuery(r.URL.Query())
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	ctx, cancel := context.WithTimeout(r.Context(), 2*readTimeout) // enough to ask the leader and then this member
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
