package node

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"sync"
	"time"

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

// staleView keeps the PE that answers while there is no leader.
type staleView struct {
	mu sync.Mutex
	pe *pe.PE
}

func (s *staleView) forget() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pe = nil
}

func (s *staleView) call(_ context.Context, f func()) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	f()
	return nil
}

func (n *node) view(ctx context.Context) (view, error) {
	if n.Leading() {
		l, err := n.leading(ctx)
		if err != nil {
			return view{}, err
		}
		return view{l.pe, l, l.call}, nil
	}
	s := &n.stale
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.pe == nil {
		p, err := pe.Load(n.peConfig(), changes(n.cluster.Records()))
		if err != nil {
			return view{}, err
		}
		p.SetReach(n.plane.State().Tunnels, nil)
		p.Start(nil)
		p.Done(p.TakeBatch()) // its effects are dropped: it only answers
		p.Observe()
		s.pe = p
		time.AfterFunc(10*time.Second, s.forget)
	}
	return view{pe: s.pe, call: s.call}, nil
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

// list makes the rows of a list a few at a time, and sorts them by name.
func list[T any](ctx context.Context, n *node, name func(*T) string, start func(*pe.PE) []func() (T, bool)) ([]T, error) {
	v, err := n.view(ctx)
	if err != nil {
		return nil, err
	}
	var makers []func() (T, bool)
	rows := []T{}
	some := func() {
		n := min(len(makers), rowsPerCall)
		for _, maker := range makers[:n] {
			if row, matches := maker(); matches {
				rows = append(rows, row)
			}
		}
		makers = makers[n:]
	}
	err = v.read(ctx, func() { makers = start(v.pe); some() })
	for rows = slices.Grow(rows, len(makers)); err == nil && len(makers) > 0; {
		err = v.read(ctx, some)
	}
	if err != nil {
		return nil, err
	}
	// Rows are large, so they are moved only once.
	order := make([]*T, len(rows))
	for i := range rows {
		order[i] = &rows[i]
	}
	slices.SortFunc(order, func(a, b *T) int { return strings.Compare(name(a), name(b)) })
	sorted := make([]T, len(rows))
	for i, row := range order {
		sorted[i] = *row
	}
	return sorted, nil
}

// Status implements api.Backend.
func (n *node) Status(ctx context.Context) (report.Status, error) {
	var status report.Status
	role := n.cluster.Role()
	switch l := n.leader.Load(); {
	case l != nil:
		status = *l.status.Load()
		status.Ready = true
	case n.Leading():
		status.Reason = "it is reading its records"
	case role == "follower" && n.caughtUp.Load() && n.hasLeader():
		status.Ready = true
	default:
		var err error
		if status, err = read(ctx, n, func(v view) report.Status { return counts(v.pe) }); err != nil {
			return status, err
		}
		if !n.caughtUp.Load() {
			status.Reason = "it has not caught up with a leader yet"
		}
	}
	if fault := n.cluster.Fault(); fault != nil {
		status.Ready, status.Reason = false, fault.Error()
	}
	status.Role, status.Dataplane, status.RouterID, status.AS, status.Started = role, n.plane.Backend().String(), n.RouterID, n.AS, n.started
	status.LabelsTotal = int(n.Labels.Hi-n.Labels.Lo) + 1
	return status, nil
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
			if peer.BFD = bfd; cmp.Or(filter.State, peer.State) == peer.State {
				peers = append(peers, peer)
			}
		}
		return peers
	})
}

// Pseudowires implements api.Backend.
func (n *node) Pseudowires(ctx context.Context, filter report.Filter) ([]report.Pseudowire, error) {
	rows, err := list(ctx, n, func(r *report.Pseudowire) string { return r.Name },
		func(p *pe.PE) []func() (report.Pseudowire, bool) { return p.UPE.Reports(filter) })
	if filter.Name != "" && len(rows) == 1 {
		// A circuit that the kernel does not have yet has no counters.
		if c, err := n.plane.Counters(pw.Attachment{Interface: rows[0].Config.Interface, VLAN: rows[0].Config.VLAN}); err == nil {
			rows[0].Counters = new(report.Counters(c))
		}
	}
	return rows, err
}

// Switches implements api.Backend.
func (n *node) Switches(ctx context.Context, filter report.Filter) ([]report.Switch, error) {
	return list(ctx, n, func(r *report.Switch) string { return r.Name },
		func(p *pe.PE) []func() (report.Switch, bool) { return p.SPE.Reports(filter) })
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
