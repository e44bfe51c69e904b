package spe

import (
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/segment"
)

// CountNeeds counts the cross-connects that have stitched segments, by what each needs of the machine.
func (p *SPE) CountNeeds(needs map[pw.Need]int) {
	for _, r := range p.all {
		for _, s := range r.Segments() {
			other := s.Stitched()
			if other == nil || s.Kind() == segment.Instance {
				continue
			}
			// Every member's kernel has the swaps, so frames are lost only if a peer drops its labels.
			disturbed := !s.OutlastsSession() || !other.OutlastsSession()
			needs[pw.Need{Peers: [2]pw.RouterID{s.Peer, other.Peer}, Disturbed: disturbed}]++
			break
		}
	}
}
