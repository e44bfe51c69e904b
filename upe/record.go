package upe

import (
	"errors"
	"slices"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/record"
	"github.com/mspw/mspw/internal/segment"
)

// Load restores a pseudowire from its state record.
func (u *UPE) Load(id record.ID, c *config.Pseudowire, state []byte) error {
	w := u.create(id, c)
	w.role = w.firstRole()
	if _, isSource := w.role.(*source); isSource && yielded(state) {
		w.role = newTarget(w)
	}
	if err := u.table.Load(&w.Owner, state); err != nil {
		return err
	}
	u.register(w)
	for _, s := range w.Segments() {
		if !w.role.fitsRecord(s) {
			return errors.New("its segments do not fit its provisioning")
		}
	}
	if w.active != nil && !slices.Contains(slices.Collect(w.paths), w.active) {
		return errors.New("it sends on a segment that is no path")
	}
	return nil
}

// yielded reports whether a stored pseudowire had accepted the far end's forward Mapping. A record does not name the role.
func yielded(state []byte) bool {
	first, err := segment.FirstKey(state)
	return err == nil && first.Side == segment.Upstream
}

// Code implements segment.Handler. Every role has the same record, and leaves the other roles' fields empty.
func (w *pseudowire) Code(c *record.Codec) {
	usedPrimary, signalledOffer := new(bool), new(pw.Mapping)
	var standard []standardPW
	switch r := w.role.(type) {
	case *provisioned:
		usedPrimary = &r.usedPrimary
		standard = r.pws
	case *source:
		signalledOffer = &r.signalledOffer
	}

	var answers [2]bool
	for i := range standard {
		answers[i] = standard[i].segment != nil && standard[i].origin == routedByFarEnd
	}

	record.Bools(c, &w.revert.displaced, usedPrimary, &answers[0], &answers[1])
	record.Uint(c, &w.group)
	record.Uint(c, &w.offer.mtu)
	record.Uint(c, &w.lastAttempt)
	record.Uint(c, &w.lastPath)
	record.String(c, &w.revert.target)
	record.Mapping(c, signalledOffer)
	w.CodeReference(c, &w.active)
	for i := range standard {
		w.CodeReference(c, &standard[i].segment)
		record.String(c, &standard[i].route)
		if c.Reading() {
			standard[i].restoreOrigin(answers[i])
		}
	}
}
