package upe

import (
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/segment"
)

// CountNeeds counts the pseudowires that are not disabled, by what each needs of the machine.
func (u *UPE) CountNeeds(needs map[pw.Need]int) {
	for _, w := range u.all {
		if !w.config.Disabled {
			needs[w.need()]++
		}
	}
}

func (w *pseudowire) need() pw.Need {
	need := pw.Need{Port: w.config.Interface}
	for _, s := range w.Segments() {
		switch {
		case s.Kind() == segment.Instance:
		case need.Peers[0] == 0:
			need.Peers[0] = s.Peer
		case s.Peer != need.Peers[0]:
			need.Peers[1] = s.Peer
		}
	}
	need.Disturbed = need.Peers[0] != 0 // Its port has to move.
	return need
}
