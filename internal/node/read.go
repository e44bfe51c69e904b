package node

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/mspw/mspw/cluster"
	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/loop"
	"github.com/mspw/mspw/internal/pe"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// rowsPerCall keeps a long list from holding up the loop.
const rowsPerCall = 512

// view is a PE to read from: the running one or, with no leader, one made from this member's records.
type view struct {
	pe     *pe.PE
	loop   *loop.Loop
	leader *leader // It is nil if there is none.
	// call runs a function that has the PE to itself.
	call func(context.Context, func()) error
}

func (n *node) view(ctx context.Context) (view, error) {
	if !n.Leading() {
		return n.stale.view(n.loadStale)
	}
	l, err := n.leading(ctx)
	if err != nil {
		return view{}, err
	}
	return view{pe: l.pe, loop: l.loop, leader: l, call: l.call}, nil
}

// read runs f on a view, and makes sure that a leader shows nothing that is not committed.
func (v view) read(ctx context.Context, f func()) error {
	if v.leader == nil {
		return v.call(ctx, f)
	}
	var lastEdit <-chan struct{}
	err := v.call(ctx, func() {
		v.loop.Step(pe.Continue{}) // This sets the PE's clock, since a report may give an age.
		f()
		lastEdit = v.leader.lastEdit
	})
	if err != nil {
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

// walk makes the rows that each filter matches, a few at a time, and visits them off the loop.
func walk[T any](ctx context.Context, n *node, source reports[T], filters []report.Filter, visit func(*T)) error {
	v, err := n.view(ctx)
	if err != nil {
		return err
	}
	var describers []func() (T, bool)
	var rows []T
	for len(filters)+len(describers) > 0 {
		err := v.read(ctx, func() {
			for _, filter := range filters {
				describers = append(describers, source(v.pe, filter)...)
			}
			n := min(len(describers), rowsPerCall)
			for _, describe := range describers[:n] {
				if row, matches := describe(); matches {
					rows = append(rows, row)
				}
			}
			filters = nil
			describers = describers[n:]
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
	var order []*T // Rows are large, so we sort pointers to them.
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
	var counts report.Status
	var err error
	if l := n.leader.Load(); l != nil {
		counts = *l.counts.Load()
	} else if !status.Ready && !n.Leading() {
		// A follower that is ready gets its counts from the leader instead.
		counts, err = read(ctx, n, func(v view) report.Status { return v.pe.Counts() })
	}
	status.Peers = counts.Peers
	status.Pseudowires = counts.Pseudowires
	status.Switched = counts.Switched
	status.LabelsUsed = counts.LabelsUsed
	return status, err
}

// ownStatus is the status without the PE's counts.
func (n *node) ownStatus() report.Status {
	inForce := n.settings.Load()
	status := report.Status{
		Role: n.cluster.Role(), Witness: n.Witness, Dataplane: n.dataplaneName(), RouterID: n.RouterID, AS: inForce.AS, Started: n.started,
		LabelsTotal: inForce.Labels.Size(), LabelRange: inForce.Labels, Differences: n.differences(),
	}
	fault, lostQuorum := n.cluster.Fault(), n.LostQuorum()
	status.WithoutQuorum = lostQuorum != nil
	status.Stale = status.WithoutQuorum
	switch {
	case fault != nil:
		status.Reason = fault.Error()
	case lostQuorum != nil:
		status.Reason = lostQuorum.Error()
	case n.leader.Load() != nil:
		status.Ready = true
	case n.Leading():
		status.Reason = "it is reading its records"
	case status.Role != "follower" || !n.hasLeader():
		status.Reason = n.whyNoLeader()
	case !n.caughtUp.Load():
		status.Reason = "it has not caught up with a leader yet"
	default:
		status.Ready = true
	}
	return status
}

// whyNoLeader says what a member that knows of no leader is waiting for.
func (n *node) whyNoLeader() string {
	var voters []string
	for _, m := range n.cluster.Members() {
		if m.Voter {
			voters = append(voters, m.Name)
		}
	}
	switch stopped := n.stoppedServing.Load(); {
	case len(voters) == 0:
		return "it waits to be admitted to a cluster; if that lasts, the others have no quorum and may need `mspw cluster recover`, or this member needs --join"
	case len(voters) == 1 && !n.cluster.OnlyVoter():
		return fmt.Sprintf("%s is the only voter, since it ran on after this member had stopped: start or reconnect it", voters[0])
	case stopped != nil:
		return fmt.Sprintf("%v; this member has stopped serving (%v)", cluster.ErrNoLeader, *stopped)
	}
	return cluster.ErrNoLeader.Error()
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
		for _, c := range v.pe.Peers() {
			if filter.Name != "" && filter.Name != c.Address.String() || filter.Peer != 0 && filter.Peer != c.Address {
				continue
			}
			peer := v.peerReport(c.Address)
			if filter.Name != "" {
				peer.Unused = v.pe.UnusedMappings(c.Address)
			}
			if filter.State == "" || filter.State == peer.State {
				peers = append(peers, peer)
			}
		}
		return peers
	})
}

func (v view) peerReport(address pw.RouterID) report.Peer {
	if l := v.leader; l != nil {
		peer := v.pe.PeerReport(address, l.speaker.Info(address))
		state := l.bfd.State(address)
		peer.BFD = state.Name
		peer.BFDReason = state.Reason
		peer.BFDLocalAddress = state.Ends.Local
		peer.BFDAddress = state.Ends.Remote
		return peer
	}
	peer := v.pe.PeerReport(address, report.Session{State: "non existent", LastError: "the cluster has no leader"})
	peer.Helping = false // The records alone make every peer look as if it were restarting.
	return peer
}

// Pseudowires implements api.Backend.
func (n *node) Pseudowires(ctx context.Context, filter report.Filter) ([]report.Pseudowire, error) {
	rows, err := list(ctx, n, (*pe.PE).PseudowireReports, filter, func(r *report.Pseudowire) string { return r.Name })
	if l := n.leader.Load(); l != nil {
		for i := range rows {
			l.describeVCCV(&rows[i])
		}
	}
	for i := range rows {
		n.describeFragments(&rows[i])
	}
	if filter.Name != "" && len(rows) == 1 {
		n.dropMadeUpEvents(&rows[0])
		rows[0].Counters = n.Counters(rows[0].Config.Attachment())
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
	return list(ctx, n, (*pe.PE).SwitchReports, filter, func(r *report.Switch) string { return r.Name })
}

// Routes implements api.Backend.
func (n *node) Routes(ctx context.Context) ([]config.Route, error) {
	return read(ctx, n, func(v view) []config.Route { return append([]config.Route{}, v.pe.Routes()...) })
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
	return read(ctx, n, func(v view) report.Lookup { return v.loop.Lookup(target) })
}
