package node

import (
	"context"
	"net/netip"

	"github.com/mspw/mspw/stitch"
)

// A witness has no data plane. These stand in for it where a report needs one.

func (n *node) kernelState() stitch.State {
	if n.Witness {
		return stitch.State{}
	}
	return n.plane.State()
}

func (n *node) kernelNextHops(to netip.Addr) []netip.Addr {
	if n.Witness {
		return nil
	}
	return n.plane.NextHops(to)
}

func (n *node) dataplaneName() string {
	if n.Witness {
		return "none"
	}
	return n.plane.Backend().String()
}

// witness follows the records, which Raft has stored already, until ctx ends.
func (n *node) witness(ctx context.Context) error {
	for {
		event, ok := n.nextEvent(ctx)
		if !ok {
			return nil
		}
		if _, err := n.followSettings(event); err != nil {
			return err
		}
		n.announceReady()
	}
}
