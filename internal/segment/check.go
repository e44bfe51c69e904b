package segment

import (
	"errors"
	"fmt"
	"slices"
)

// Check returns an error if the table breaks one of its invariants. They hold
// whenever an input is finished. The simulator checks them; the daemon does not.
func (t *Table) Check() error {
	advertised := 0
	for _, p := range t.peersByAge {
		if err := p.check(); err != nil {
			return fmt.Errorf("peer %v: %w", p.Config.Address, err)
		}
		for _, s := range p.segments {
			if err := s.check(); err != nil {
				return fmt.Errorf("%s with %v (%v, %v, %v): %w", s.Name(), s.Peer, s.Kind(), s.local.state, s.remote.state, err)
			}
			if s.local.state == Advertised {
				advertised++
			}
		}
	}
	if used := t.LabelsUsed(); used != advertised {
		return fmt.Errorf("%d labels are in use, but %d segments have one", used, advertised)
	}
	return nil
}

func (p *Peer) check() error {
	retained := 0
	for i, s := range p.segments {
		if int(s.position) != i || s.peer != p || p.index.get(s.Key) != s {
			return fmt.Errorf("%s is not where the index has it", s.Name())
		}
		if s.owner == nil {
			retained++
		}
	}
	if retained != p.retained {
		return fmt.Errorf("%d Mappings are retained, but %d are counted", retained, p.retained)
	}
	for label, s := range p.requested {
		if s.Closed() || s.remote.released == nil || s.remote.released.Label != label {
			return fmt.Errorf("a Label Request is recorded for label %d, which was not released", label)
		}
	}
	return nil
}

func (s *Segment) check() error {
	return errors.Join(s.checkLocal(), s.checkRemote(), s.checkOwner())
}

func (s *Segment) checkLocal() error {
	l := &s.local
	switch {
	case (l.state == Advertised) != (s.LocalLabel() != 0):
		return errors.New("we have a label in Advertised, and only then")
	case l.state == Advertised && s.peer.table.ByLabel(s.LocalLabel()) != s:
		return errors.New("the allocator has our label for another segment")
	case s.Kind() == Static && l.state != Advertised:
		return errors.New("a static segment always has its label")
	case s.Kind() != Static && !s.peer.Up() && s.local.unanswered != nil:
		return errors.New("nothing is outstanding without a session")
	}
	return nil
}

func (s *Segment) checkRemote() error {
	r := &s.remote
	hasLabel := r.state == Bound || r.state == Stale
	givenBack := r.state == ReleasedByUs || r.state == Rejected || r.state == Requested
	switch {
	case hasLabel != (s.RemoteLabel() != 0):
		return errors.New("we have the peer's label in Bound and Stale, and only then")
	case givenBack != (r.released != nil):
		return errors.New("we remember the released Mapping in ReleasedByUs, Rejected and Requested, and only then")
	case r.state == Stale && !s.peer.Helping():
		return errors.New("a Mapping is stale only while its peer restarts")
	case s.Kind() != Static && !s.peer.Up() && (r.state == Bound || r.state == Withdrawn || r.state == Requested):
		return errors.New("the states Bound, Withdrawn and Requested need a session")
	case r.withdrawMethod && s.Side != Standard:
		return errors.New("ms-pw has no withdraw method")
	}
	return nil
}

func (s *Segment) checkOwner() error {
	o := s.owner
	switch {
	case o == nil && (s.RemoteLabel() == 0 || s.local.state != Idle || s.reservation != nil):
		return errors.New("a segment without an owner holds the peer's Mapping, and nothing else")
	case o == nil:
		return nil
	case o.Removed() || !slices.Contains(o.segments, s):
		return errors.New("its owner does not have it")
	case s.Ended():
		return errors.New("its owner has not closed it, although it has ended")
	case s.events != 0:
		return errors.New("its owner has not run since its last event")
	case (s.Kind() == Path) != (s.instance != nil):
		return errors.New("a path has an instance, and no other kind has")
	case s.instance != nil && (s.instance.owner != o || s.instance.Closed()):
		return errors.New("its instance is gone")
	case s.stitched != nil && (s.stitched.owner != o || s.stitched.Closed()):
		return errors.New("its stitched segment is gone")
	case s == o.segments[0] && !o.SavedOrQueued():
		return errors.New("its owner has a change that will not be saved")
	}
	return nil
}
