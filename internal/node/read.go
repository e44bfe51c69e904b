package node

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mspw/mspw/cluster"
	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pe"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// rowsPerCall keeps a long list from holding up the loop.
const rowsPerCall = 512

// view is a PE to read from: the running one or, with no leader, one made from this member's records.
type view struct {
	pe     *pe.PE
	leader *leader
	call   func(context.Context, func()) error
}

// staleLife is how long a PE made from the records is kept.
const staleLife = 10 * time.Second

// staleView keeps the PE that answers while there is no leader.
type staleView struct{ current atomic.Pointer[stalePE] }

type stalePE struct {
	mu   sync.Mutex
	load func() (*pe.PE, error)
}

// forget never waits for a reader, so a takeover does not either.
func (s *staleView) forget() { s.current.Store(nil) }

func (s *staleView) view(load func() (*pe.PE, error)) (view, error) {
	kept := s.current.Load()
	if kept == nil {
		kept = &stalePE{load: sync.OnceValues(load)}
		if !s.current.CompareAndSwap(nil, kept) {
			return s.view(load)
		}
		defer func() { time.AfterFunc(staleLife, func() { s.current.CompareAndSwap(kept, nil) }) }()
	}
	p, err := kept.load()
	return view{pe: p, call: kept.call}, err
}

func (s *stalePE) call(_ context.Context, f func()) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	f()
	return nil
}

func (n *node) view(ctx context.Context) (view, error) {
	if !n.Leading() {
		return n.stale.view(n.loadStale)
	}
	l, err := n.leading(ctx)
	if err != nil {
		return view{}, err
	}
	return view{l.pe, l, l.call}, nil
}

func (n *node) loadStale() (*pe.PE, error) {
	p, err := pe.Load(n.peConfig(), changes(n.cluster.Records()))
	if err != nil {
		return nil, err
	}
	p.Wall = time.Now()
	p.SetReach(n.plane.State().Tunnels, nil)
	p.Start(nil)
	p.Done(p.TakeBatch()) // its effects are dropped: it only answers
	p.Observe()
	return p, nil
}

// read runs f on a view, and makes sure that a leader shows nothing that is not committed.
func (v view) read(ctx context.Context, f func()) error {
	if v.leader == nil {
		return v.call(ctx, f)
	}
	var lastEdit chan struct{}
	if err := v.call(ctx, func() { f(); lastEdit = v.leader.lastEdit }); err != nil {
		return err
	}
	return v.leader.confirm(ctx, lastEdit)
}

func read[T any](ctx context.Context, n *node, f func(view) T) (result T, err error) {
	v, err := n.view(ctx)
	if err == nil {
		err = v.read(ctx, func() { result = f(v) })
	}
	return result, err
}

// reports is where the rows of one kind come from.
type reports[T any] func(*pe.PE, report.Filter) []func() (T, bool)

func pseudowireReports(p *pe.PE, f report.Filter) []func() (report.Pseudowire, bool) {
	return p.UPE.Reports(f)
}

func switchReports(p *pe.PE, f report.Filter) []func() (report.Switch, bool) { return p.SPE.Reports(f) }

// walk makes the rows that each filter matches, a few at a time, and visits them off the loop.
func walk[T any](ctx context.Context, n *node, source reports[T], filters []report.Filter, visit func(*T)) error {
	v, err := n.view(ctx)
	if err != nil {
		return err
	}
	var makers []func() (T, bool)
	var rows []T
	for len(filters)+len(makers) > 0 {
		err := v.read(ctx, func() {
			for _, filter := range filters {
				makers = append(makers, source(v.pe, filter)...)
			}
			n := min(len(makers), rowsPerCall)
			for _, maker := range makers[:n] {
				if row, matches := maker(); matches {
					rows = append(rows, row)
				}
			}
			filters, makers = nil, makers[n:]
		})
		if err != nil {
			return err
		}
		for i := range rows {
			visit(&rows[i])
		}
		rows = rows[:0]
	}
	return nil
}

// list returns the rows that match, by name.
func list[T any](ctx context.Context, n *node, source reports[T], filter report.Filter, name func(*T) string) ([]T, error) {
	var order []*T // rows are large, so they are not sorted in place
	if err := walk(ctx, n, source, []report.Filter{filter}, func(row *T) { order = append(order, new(*row)) }); err != nil {
		return nil, err
	}
	slices.SortFunc(order, func(a, b *T) int { return strings.Compare(name(a), name(b)) })
	sorted := make([]T, len(order))
	for i, row := range order {
		sorted[i] = *row
	}
	return sorted, nil
}

// Status implements api.Backend.
func (n *node) Status(ctx context.Context) (report.Status, error) {
	status := n.ownStatus()
	var c report.Status
	var err error
	if l := n.leader.Load(); l != nil {
		c = *l.status.Load()
	} else if !status.Ready && !n.Leading() { // a ready follower's counts are asked of the leader
		c, err = read(ctx, n, func(v view) report.Status { return counts(v.pe) })
	}
	status.Peers, status.Pseudowires, status.Switched, status.LabelsUsed = c.Peers, c.Pseudowires, c.Switched, c.LabelsUsed
	return status, err
}

// ownStatus is the status without the PE's counts.
func (n *node) ownStatus() report.Status {
	status := report.Status{
		Role: n.cluster.Role(), Dataplane: n.plane.Backend().String(), RouterID: n.RouterID, AS: n.AS, Started: n.started,
		LabelsTotal: int(n.Labels.Hi-n.Labels.Lo) + 1, LabelRange: n.Labels,
	}
	switch fault := n.cluster.Fault(); {
	case fault != nil:
		status.Reason = fault.Error()
	case n.leader.Load() != nil:
		status.Ready = true
	case n.Leading():
		status.Reason = "it is reading its records"
	case !n.caughtUp.Load():
		status.Reason = "it has not caught up with a leader yet"
	case status.Role == "follower" && n.hasLeader():
		status.Ready = true
	default:
		status.Reason = cluster.ErrNoLeader.Error()
	}
	return status
}

func counts(p *pe.PE) report.Status {
	return report.Status{Peers: p.PeerCount(), Pseudowires: p.UPE.Count(), Switched: p.SPE.Count(), LabelsUsed: p.LabelsUsed()}
}

func (n *node) hasLeader() bool {
	for _, m := range n.cluster.Members() {
		if m.Leader {
			return true
		}
	}
	return false
}

// Peers implements api.Backend.
func (n *node) Peers(ctx context.Context, filter report.Filter) ([]report.Peer, error) {
	return read(ctx, n, func(v view) []report.Peer {
		peers := []report.Peer{}
		for _, c := range v.pe.PeerList() {
			if filter.Name != "" && filter.Name != c.Address.String() || filter.Peer != 0 && filter.Peer != c.Address {
				continue
			}
			session, bfd := report.Session{State: "non existent", LastError: "the cluster has no leader"}, ""
			if l := v.leader; l != nil {
				session, bfd = l.speaker.Info(c.Address), l.bfd.States()[c.Address].Name
			}
			peer := v.pe.PeerReport(c.Address, session)
			peer.Helping = peer.Helping && v.leader != nil // records alone make every peer look as if it were restarting
			if peer.BFD = bfd; cmp.Or(filter.State, peer.State) == peer.State {
				peers = append(peers, peer)
			}
		}
		return peers
	})
}

// Pseudowires implements api.Backend.
func (n *node) Pseudowires(ctx context.Context, filter report.Filter) ([]report.Pseudowire, error) {
	rows, err := list(ctx, n, pseudowireReports, filter, func(r *report.Pseudowire) string { return r.Name })
	if filter.Name != "" && len(rows) == 1 {
		n.dropMadeUpEvents(&rows[0])
		rows[0].Counters = n.Counters(pw.Attachment{Interface: rows[0].Config.Interface, VLAN: rows[0].Config.VLAN})
	}
	return rows, err
}

// dropMadeUpEvents takes out what a PE that was made from the records observed as it was loaded.
func (n *node) dropMadeUpEvents(p *report.Pseudowire) {
	if p.Events != nil && !n.Leading() {
		p.Events = nil
	}
}

// Switches implements api.Backend.
func (n *node) Switches(ctx context.Context, filter report.Filter) ([]report.Switch, error) {
	return list(ctx, n, switchReports, filter, func(r *report.Switch) string { return r.Name })
}

// Routes implements api.Backend.
func (n *node) Routes(ctx context.Context) ([]config.Route, error) {
	return read(ctx, n, func(v view) []config.Route { return append([]config.Route{}, v.pe.RouteList()...) })
}

// Export implements api.Backend.
func (n *node) Export(ctx context.Context) (config.Document, error) {
	export, err := read(ctx, n, func(v view) func() config.Document { return v.pe.Export() })
	if err != nil {
		return config.Document{}, err
	}
	return export(), nil
}

// Lookup implements api.Backend.
func (n *node) Lookup(ctx context.Context, target pw.Prefix) (report.Lookup, error) {
	return read(ctx, n, func(v view) report.Lookup { return v.pe.Lookup(target) })
}

// Members implements api.Backend.
func (n *node) Members(context.Context) ([]report.Member, error) {
	members := []report.Member{}
	for _, m := range n.cluster.Members() {
		members = append(members, report.Member(m))
	}
	return members, nil
}
