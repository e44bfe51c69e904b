package lab

import (
	"context"
	"fmt"
	"slices"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// await asks the daemon until it answers and the answer passes ok.
func await[V any](pe *PE, what string, ask func(context.Context) (V, error), ok func(V) bool) (v V) {
	pe.lab.t.Helper()
	pe.lab.Wait(what+" on "+pe.Name, func() (err error) {
		ctx, cancel := context.WithTimeout(pe.lab.t.Context(), Patience)
		defer cancel()
		v, err = ask(ctx)
		if err == nil && !ok(v) {
			err = fmt.Errorf("saw %+v", v)
		}
		return err
	})
	return v
}

func anything[V any](V) bool { return true }

// WaitStatus waits until the PE's status passes ok, and returns it.
func (pe *PE) WaitStatus(what string, ok func(report.Status) bool) report.Status {
	pe.lab.t.Helper()
	return await(pe, what, pe.API.Status, ok)
}

// Status returns the PE's status.
func (pe *PE) Status() report.Status {
	pe.lab.t.Helper()
	return pe.WaitStatus("the status", anything)
}

// WaitReady waits until the daemon is ready.
func (pe *PE) WaitReady() {
	pe.lab.t.Helper()
	pe.WaitStatus("readiness", func(s report.Status) bool { return s.Ready })
}

// WaitPeer waits until a peer passes ok, and returns it.
func (pe *PE) WaitPeer(id pw.RouterID, what string, ok func(report.Peer) bool) report.Peer {
	pe.lab.t.Helper()
	ask := func(ctx context.Context) (report.Peer, error) { return pe.API.Peer(ctx, id) }
	return await(pe, fmt.Sprintf("peer %s to be %s", id, what), ask, ok)
}

// Peer returns one of the PE's peers.
func (pe *PE) Peer(id pw.RouterID) report.Peer {
	pe.lab.t.Helper()
	return pe.WaitPeer(id, "shown", anything)
}

// WaitPeers waits until every running PE has all its peers up, with BFD where it is provisioned.
func (l *Lab) WaitPeers() {
	l.t.Helper()
	l.waitForNoPeer("all peers", func(p report.Peer) bool { return p.State != report.Up || p.Config.BFD != 0 && p.BFD != "up" })
}

// WaitEchoes is WaitPeers that also waits until no binding is stale, and the tunnel echo is answered wherever it is on.
func (l *Lab) WaitEchoes() {
	l.t.Helper()
	l.WaitPeers()
	l.waitForNoPeer("all echoes", func(p report.Peer) bool { return p.Helping || p.Config.EchoTime() != 0 && p.Echo != "up" })
}

// waitForNoPeer waits until no running PE has a peer that is pending.
func (l *Lab) waitForNoPeer(what string, pending func(report.Peer) bool) {
	l.t.Helper()
	for _, pe := range l.pes {
		if !pe.Running() {
			continue
		}
		ask := func(ctx context.Context) ([]report.Peer, error) { return pe.API.Peers(ctx, report.Filter{}) }
		await(pe, what, ask, func(peers []report.Peer) bool { return !slices.ContainsFunc(peers, pending) })
	}
}

// WaitPseudowire waits until a pseudowire passes ok, and returns it.
func (pe *PE) WaitPseudowire(name, what string, ok func(report.Pseudowire) bool) report.Pseudowire {
	pe.lab.t.Helper()
	ask := func(ctx context.Context) (report.Pseudowire, error) { return pe.API.Pseudowire(ctx, name) }
	return await(pe, fmt.Sprintf("pseudowire %s to be %s", name, what), ask, ok)
}

// Pseudowire returns one of the PE's pseudowires.
func (pe *PE) Pseudowire(name string) report.Pseudowire {
	pe.lab.t.Helper()
	return pe.WaitPseudowire(name, "shown", anything)
}

// WaitUp waits until a pseudowire is up.
func (pe *PE) WaitUp(name string) report.Pseudowire {
	pe.lab.t.Helper()
	return pe.WaitPseudowire(name, "up", func(p report.Pseudowire) bool { return p.State == report.Up })
}

// WaitDown waits until a pseudowire is down for one of the causes, or for any if none is given.
func (pe *PE) WaitDown(name string, causes ...report.Cause) report.Pseudowire {
	pe.lab.t.Helper()
	return pe.WaitPseudowire(name, fmt.Sprint("down ", causes), func(p report.Pseudowire) bool {
		return p.State == report.Down && (len(causes) == 0 || slices.Contains(causes, p.Cause))
	})
}

// WaitSwitches waits until the PE's cross-connects pass ok, and returns them.
func (pe *PE) WaitSwitches(what string, ok func([]report.Switch) bool) []report.Switch {
	pe.lab.t.Helper()
	ask := func(ctx context.Context) ([]report.Switch, error) { return pe.API.Switches(ctx, report.Filter{}) }
	return await(pe, what, ask, ok)
}

// Switches returns the PE's cross-connects.
func (pe *PE) Switches() []report.Switch {
	pe.lab.t.Helper()
	return pe.WaitSwitches("the cross-connects", anything)
}

// Paths returns the path that a pseudowire sends on and its first healthy backup. Either may be nil.
func Paths(p report.Pseudowire) (active, backup *report.Path) {
	for i, path := range slices.Backward(p.Paths) {
		switch {
		case path.Active:
			active = &p.Paths[i]
		case path.State == report.Standby:
			backup = &p.Paths[i]
		}
	}
	return active, backup
}

// WaitProtected waits until both ends have a pseudowire up on the same path,
// with the same backup and no other healthy path, and returns the two as U1 sees them.
func (n *Network) WaitProtected(name string) (active, backup report.Path) {
	n.t.Helper()
	n.Wait("both ends of "+name+" to agree on a path and a backup", func() error {
		near, far := n.U1.Pseudowire(name), n.U2.Pseudowire(name)
		a1, b1 := Paths(near)
		a2, b2 := Paths(far)
		if !hasOnlyItsPair(near) || !hasOnlyItsPair(far) || !samePath(a1, a2) || !samePath(b1, b2) {
			return fmt.Errorf("%s has %+v and %+v, %s has %+v and %+v", n.U1.Name, near.Condition, near.Paths, n.U2.Name, far.Condition, far.Paths)
		}
		active, backup = *a1, *b1
		return nil
	})
	return active, backup
}

// hasOnlyItsPair reports whether the primary and the backup are the only healthy paths. While a disjoint
// pair replaces the first path that was found, two healthy paths may still share an S-PE.
func hasOnlyItsPair(p report.Pseudowire) bool {
	healthy := 0
	for _, path := range p.Paths {
		if path.State != report.Down {
			healthy++
		}
	}
	return p.State == report.Up && p.Protection == "protected" && healthy == 2
}

// samePath reports whether a and b are one path, seen from its two ends.
func samePath(a, b *report.Path) bool {
	if a == nil || b == nil {
		return false
	}
	back := slices.Clone(b.Hops)
	slices.Reverse(back)
	return slices.Equal(a.Hops, back)
}

// Segment is one hop of a path. Forward is the label on frames from From to To, and Back on those that return.
type Segment struct {
	From    pw.RouterID `json:"from"`
	To      pw.RouterID `json:"to"`
	Forward pw.Label    `json:"forward_label"`
	Back    pw.Label    `json:"back_label"`
}

// Segments follows one of a U-PE's paths through the S-PEs' cross-connects to the far end.
func (pe *PE) Segments(path report.Path) []Segment {
	pe.lab.t.Helper()
	last := Segment{From: pe.ID, To: path.Peer, Forward: path.RemoteLabel, Back: path.LocalLabel}
	segments := []Segment{last}
	for _, hop := range path.Hops {
		pe.lab.ByID(hop).WaitSwitches(fmt.Sprintf("a cross-connect for label %d", last.Forward), func(switches []report.Switch) bool {
			next, ok := stitchedTo(switches, last)
			if ok {
				last = Segment{From: hop, To: next.Peer, Forward: next.Remote.Label, Back: next.Local.Label}
			}
			return ok
		})
		segments = append(segments, last)
	}
	return segments
}

// stitchedTo returns the segment that a cross-connect joins to in.
func stitchedTo(switches []report.Switch, in Segment) (report.Segment, bool) {
	for _, x := range switches {
		for _, from := range x.Segments {
			if from.Peer != in.From || from.Local.Label != in.Forward {
				continue
			}
			for _, to := range x.Segments {
				if to.Peer != from.Peer && to.Path == from.Path && to.Remote.Label != 0 {
					return to, true
				}
			}
		}
	}
	return report.Segment{}, false
}
