package node

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"time"

	"github.com/mspw/mspw/cluster"
	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/upe"
)

const (
	// termWait covers the moment between winning an election and leading.
	termWait     = 3 * time.Second
	pollInterval = 2 * time.Millisecond
)

// poll waits up to a limit for a condition, and reports whether it came true.
func poll(ctx context.Context, limit time.Duration, condition func() bool) bool {
	for deadline := time.Now().Add(limit); !condition(); time.Sleep(pollInterval) {
		if ctx.Err() != nil || time.Now().After(deadline) {
			return false
		}
	}
	return true
}

// Leading implements api.Backend. A member that is about to lead does not forward requests.
func (n *node) Leading() bool {
	return n.leader.Load() != nil || n.cluster.Fault() == nil && (n.cluster.Alone() || n.cluster.Role() == "leader")
}

// DialLeader implements api.Backend.
func (n *node) DialLeader(ctx context.Context) (net.Conn, error) {
	conn, err := n.cluster.DialLeader(ctx)
	if fault := n.cluster.Fault(); err != nil && fault != nil {
		return nil, fault
	}
	return conn, err
}

// leading returns the running PE, or why this member has none.
func (n *node) leading(ctx context.Context) (l *leader, err error) {
	poll(ctx, termWait, func() bool {
		l = n.leader.Load()
		return l != nil && l.term.Err() == nil || !n.Leading()
	})
	if l != nil && l.term.Err() == nil {
		return l, nil
	}
	if fault := n.cluster.Fault(); fault != nil {
		return nil, fault
	}
	return nil, cluster.ErrNoLeader
}

// call runs f on the loop.
func (l *leader) call(ctx context.Context, f func()) error {
	done := make(chan struct{})
	select {
	case l.calls <- func() { f(); close(done) }:
		<-done
		return nil
	case <-l.stopped:
		return l.ended()
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (l *leader) ended() error {
	if err := l.term.Err(); err != nil {
		return err
	}
	return errors.New("the daemon is stopping")
}

// await waits for a commit.
func (l *leader) await(ctx context.Context, done <-chan struct{}) error {
	select {
	case <-done:
		return nil
	case <-l.stopped:
	case <-ctx.Done():
		return ctx.Err()
	}
	select {
	case <-done:
		return nil
	default:
		return l.ended()
	}
}

// Edit implements api.Backend.
func (n *node) Edit(ctx context.Context, edit config.Edit) (config.Diff, error) {
	return n.provision(ctx, edit.DryRun, func(l *leader) (config.Diff, error) { return l.pe.Edit(edit) })
}

// Update implements api.Backend.
func (n *node) Update(ctx context.Context, names config.Names, change func(*config.Document) error) (config.Diff, error) {
	return n.provision(ctx, false, func(l *leader) (config.Diff, error) { return l.pe.Update(names, change) })
}

// provision makes an edit, and returns once it is committed and installed.
func (n *node) provision(ctx context.Context, dryRun bool, edit func(*leader) (config.Diff, error)) (config.Diff, error) {
	l, err := n.leading(ctx)
	if err != nil {
		return config.Diff{}, err
	}
	diff, err := l.provision(ctx, dryRun, edit)
	var faults config.Faults
	if errors.As(err, &faults) && slices.ContainsFunc(faults, func(f config.Fault) bool { return f.Key == "interface" && f.Kind == config.Invalid }) {
		// A script makes an interface and names it before the kernel has told us.
		time.Sleep(100 * time.Millisecond)
		return l.provision(ctx, dryRun, edit)
	}
	return diff, err
}

func (l *leader) provision(ctx context.Context, dryRun bool, edit func(*leader) (config.Diff, error)) (diff config.Diff, refusal error) {
	var done chan struct{}
	changed := false
	err := l.call(ctx, func() {
		l.pe.UPE.SetInterfaces(l.plane.State().Ports)
		l.flush()
		diff, refusal = edit(l)
		if changed = !dryRun && diff.Old.Len()+diff.New.Len() > 0; changed {
			l.lastEdit = l.barrier()
		}
		if changed && len(diff.Old.Peers)+len(diff.New.Peers) > 0 {
			l.peersChanged()
		}
		done = l.lastEdit
	})
	switch {
	case err != nil:
	case !changed:
		err = l.confirm(ctx, done)
	default:
		if err = l.await(ctx, done); err != nil {
			err = fmt.Errorf("the change may or may not have been made: %w", err)
		}
	}
	if err != nil {
		return config.Diff{}, err
	}
	return diff, refusal
}

// confirm returns once what has been read is known to be committed, and to have been the latest.
func (l *leader) confirm(ctx context.Context, lastEdit chan struct{}) error {
	if lastEdit != nil {
		if err := l.await(ctx, lastEdit); err != nil {
			return err
		}
	}
	if time.Now().Before(l.term.Lease()) {
		return nil
	}
	return l.term.Verify(ctx)
}

// Switchover implements api.Backend.
func (n *node) Switchover(ctx context.Context, name string) error {
	l, err := n.leading(ctx)
	if err != nil {
		return err
	}
	var arrived func() bool
	var refusal error
	if err := l.call(ctx, func() { arrived, refusal = l.pe.UPE.Switchover(name) }); err != nil || refusal != nil {
		return errors.Join(err, refusal)
	}
	there := false
	if poll(ctx, upe.SwitchoverTime, func() bool { err = l.call(ctx, func() { there = arrived() }); return there || err != nil }) {
		return err
	}
	return fmt.Errorf("pseudowire %s: the far end did not follow within %v", name, upe.SwitchoverTime)
}

// StepDown implements api.Backend.
func (n *node) StepDown(ctx context.Context) error { return n.cluster.StepDown(ctx) }

// RemoveMember implements api.Backend.
func (n *node) RemoveMember(ctx context.Context, name string) error {
	return n.cluster.Remove(ctx, name)
}

// Backup implements api.Backend.
func (n *node) Backup(ctx context.Context, w io.Writer) error {
	if _, err := n.leading(ctx); err != nil {
		return err
	}
	return n.cluster.Backup(ctx, w)
}

// Restore implements api.Backend.
func (n *node) Restore(ctx context.Context, r io.Reader) error {
	if _, err := n.leading(ctx); err != nil {
		return err
	}
	return n.cluster.Restore(ctx, r)
}
