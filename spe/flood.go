package spe

import (
	"slices"
	"time"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/segment"
)

const (
	// holdTime ends the wait of copies that are held back behind each other in a ring.
	holdTime = 500 * time.Millisecond
	// floodTime is how long an attempt's copies are recognised as duplicates.
	floodTime = 10 * time.Second
	maxFloods = 65536
	// maxTurns bounds how often one attempt goes to one next hop, which keeps
	// its messages linear in the number of links.
	maxTurns = 3
)

type floodKey struct {
	pw.Service
	attempt pw.Attempt
}

// flood is the copies of one attempt that have reached this S-PE. A nil flood
// is one that has been forgotten, and holds nothing back.
type flood struct {
	key     floodKey
	until   segment.Time
	members []*crossConnect
	turns   []turn
	waking  bool
}

type turn struct {
	hop   pw.RouterID
	taken int
	free  bool // the copy that took it has failed, and another may not
}

func (p *SPE) join(x *crossConnect) {
	m := &x.Segments[0].Remote
	key := floodKey{segment.ServiceOf(m), m.MS().Attempt}
	f := p.floods[key]
	if f == nil {
		f = &flood{key: key, until: p.table.Now + floodTime}
		p.floods[key], p.expiring = f, append(p.expiring, f)
		p.expireFloods()
	}
	f.members, x.flood = append(slices.DeleteFunc(slices.Clone(f.members), (*crossConnect).Removed), x), f
}

// take reports whether a copy may go to a next hop (draft §9.1.2).
func (f *flood) take(hop pw.RouterID) bool {
	if f == nil {
		return true
	}
	i := slices.IndexFunc(f.turns, func(t turn) bool { return t.hop == hop })
	if i < 0 {
		f.turns = append(f.turns, turn{hop: hop, taken: 1})
		return true
	}
	t := &f.turns[i]
	if !t.free || t.taken >= maxTurns {
		return false
	}
	t.taken, t.free = t.taken+1, false
	return true
}

// fail frees a next hop, unless every copy would meet the same end there.
func (f *flood) fail(hop pw.RouterID, code pw.Code) {
	if f == nil || code == pw.NotSelected || code == pw.Duplicate || code == pw.AIIUnreachable || code == pw.UnknownTAI {
		return
	}
	for i := range f.turns {
		if f.turns[i].hop == hop {
			f.turns[i].free = true
		}
	}
}

// undecided reports whether a copy has gone on and has not been answered.
func (f *flood) undecided() bool {
	return f != nil && slices.ContainsFunc(f.members, func(x *crossConnect) bool {
		return !x.Removed() && x.forwarded && !x.Segments[0].Answered()
	})
}

// carriesAbove reports whether a path of this attempt with a higher priority crosses this S-PE.
func (f *flood) carriesAbove(priority uint8) bool {
	return f != nil && slices.ContainsFunc(f.members, func(x *crossConnect) bool {
		return slices.ContainsFunc(x.Segments, func(s *segment.Segment) bool { return s.Mate != nil && s.RemotePriority > priority })
	})
}

// wake gives the copies that are held back their turn.
func (f *flood) wake() {
	if f == nil || f.waking {
		return
	}
	f.waking = true
	for _, x := range f.members {
		if !x.forwarded {
			x.spe.table.Run(x)
		}
	}
	f.waking = false
}

func (p *SPE) expireFloods() {
	for len(p.expiring) > maxFloods || len(p.expiring) > 0 && p.expiring[0].until <= p.table.Now {
		f := p.expiring[0]
		for _, x := range f.members {
			x.flood = nil
		}
		delete(p.floods, f.key)
		p.expiring[0], p.expiring = nil, p.expiring[1:]
	}
}
