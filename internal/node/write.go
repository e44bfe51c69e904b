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
	"github.com/mspw/mspw/internal/api"
	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pe"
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
	return n.leader.Load() != nil || !n.Witness && n.cluster.Fault() == nil && (n.cluster.Alone() || n.cluster.Role() == "leader")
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
	call := func() {
		f()
		close(done)
	}
	select {
	case l.calls <- call:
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

// await waits for a commit. It gives up if the quorum is lost, although the commit is made if that returns.
func (l *leader) await(ctx context.Context, done <-chan struct{}) (err error) {
	for err == nil {
		select {
		case <-done:
			return nil
		case <-l.stopped:
			err = l.ended()
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(quorumWait):
			err = l.LostQuorum()
		}
	}
	select {
	case <-done:
		return nil
	default:
		return err
	}
}

// Edit implements api.Backend.
func (n *node) Edit(ctx context.Context, edit config.Edit) (config.Diff, error) {
	return n.provision(ctx, func(*pe.PE) (config.Edit, error) { return edit, nil })
}

// Update implements api.Backend. It changes the named objects in one edit.
func (n *node) Update(ctx context.Context, names config.Names, change func(*config.Document) error) (config.Diff, error) {
	return n.provision(ctx, func(p *pe.PE) (config.Edit, error) {
		objects, err := p.Objects(names)
		if err != nil {
			return config.Edit{}, err
		}
		err = change(&objects)
		return config.Edit{Put: objects}, err
	})
}

// editMaker returns an edit for the PE as it is at that moment. It runs on the loop.
type editMaker func(*pe.PE) (config.Edit, error)

// provision makes an edit, and returns once it is committed and installed.
func (n *node) provision(ctx context.Context, makeEdit editMaker) (config.Diff, error) {
	l, err := n.leading(ctx)
	if err != nil {
		return config.Diff{}, err
	}
	diff, err := l.provision(ctx, makeEdit)
	if refusesInterface(err) {
		// A script may make an interface and name it before the kernel has told us of it.
		time.Sleep(100 * time.Millisecond)
		return l.provision(ctx, makeEdit)
	}
	return diff, err
}

func refusesInterface(err error) bool {
	faults, _ := errors.AsType[config.Faults](err)
	return slices.ContainsFunc(faults, func(f config.Fault) bool { return f.Key == "interface" && f.Kind == config.Invalid })
}

func (l *leader) provision(ctx context.Context, makeEdit editMaker) (config.Diff, error) {
	var result pe.Result
	var changed bool
	var lastEdit <-chan struct{}
	err := l.call(ctx, func() {
		result, changed = l.edit(makeEdit)
		lastEdit = l.lastEdit
	})
	if err != nil {
		return config.Diff{}, err
	}
	if !changed {
		// Even a refusal rests on what was read, and that must be committed.
		if err := l.confirm(ctx, lastEdit); err != nil {
			return config.Diff{}, err
		}
		return result.Diff, result.Err
	}
	if err := l.await(ctx, lastEdit); err != nil {
		return config.Diff{}, fmt.Errorf("the change may or may not have been made: %w", err)
	}
	return result.Diff, nil
}

// edit gives the PE an edit, on the loop. It also returns whether the provisioning has changed.
func (l *leader) edit(makeEdit editMaker) (result pe.Result, changed bool) {
	l.loop.Step(pe.Interfaces(l.plane.State().Ports))
	l.formatsChanged()
	edit, err := makeEdit(l.pe)
	if err != nil {
		return pe.Result{Err: err}, false
	}
	result = l.loop.Step(pe.Edit(edit))
	diff := &result.Diff
	if edit.DryRun || diff.Old.Len()+diff.New.Len() == 0 {
		return result, false
	}
	l.lastEdit = l.loop.Barrier()
	if len(diff.Old.Peers)+len(diff.New.Peers) > 0 {
		l.peersChanged()
	}
	return result, true
}

// confirm returns once what has been read is known to be committed, and to have been the latest.
func (l *leader) confirm(ctx context.Context, lastEdit <-chan struct{}) error {
	if l.term.Suspended() && !api.NeedsConfirming(ctx) {
		return nil
	}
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
	var result pe.Result
	err = l.call(ctx, func() { result = l.loop.Step(pe.Switchover{Name: name}) })
	if err != nil || result.Err != nil {
		return errors.Join(err, result.Err)
	}
	ended := poll(ctx, upe.SwitchoverTime, func() bool {
		arrived := false
		err = l.call(ctx, func() { arrived = result.Arrived() })
		return arrived || err != nil
	})
	if ended {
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
