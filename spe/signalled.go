package spe

import (
	"cmp"
	"strconv"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/record"
	"github.com/mspw/mspw/internal/segment"
)

// progress is how far a cross-connect that signalling made has come.
type progress uint8

const (
	choosing  progress = iota // It has no next hop yet.
	forwarded                 // Its next hops have been chosen.
	confirmed                 // The reverse Mapping has come if it is routed, or the source's first status if it is flooded.
)

// signalled is the part that routed and flooded cross-connects share. A peer's
// Mapping made each, and that Mapping's segment is its first.
type signalled struct {
	relay
	progress progress
	route    pw.ExplicitRoute // What is left of the explicit route for the next hops.
}

// upstream returns the segment towards the PE that signalled first.
func (x *signalled) upstream() *segment.Segment { return x.Segments()[0] }

// Provisioning implements segment.Handler.
func (x *signalled) Provisioning() config.Object { return nil }

func (x *signalled) name() string {
	return config.AutoPrefix + strconv.FormatUint(uint64(x.RecordID()), 10)
}

// Code implements segment.Handler. No next hop is chosen after a restart: a
// cross-connect that had none is released, and its source tries again.
func (x *signalled) Code(c *record.Codec) {
	wasConfirmed := x.progress == confirmed
	codeProgress(c, &wasConfirmed, &x.route)
	switch {
	case !c.Reading():
	case wasConfirmed:
		x.progress = confirmed
	default:
		x.progress = forwarded
	}
}

// codeProgress is the end of every cross-connect's record.
func codeProgress(c *record.Codec, wasConfirmed *bool, route *pw.ExplicitRoute) {
	record.Bools(c, wasConfirmed)
	record.String(c, route)
}

// closeAll closes the segments, tells each peer why, and removes the cross-connect.
func (x *signalled) closeAll(why segment.Refusal) {
	p := x.spe
	if x.progress == confirmed {
		p.table.NetworkChanged() // Its bandwidth and labels are free for others now.
	}
	why.At = cmp.Or(why.At, p.table.RouterID)
	for _, s := range x.Segments() {
		if s.Kind() != segment.Path {
			p.table.Close(s, why)
		}
	}
	x.remove()
}
