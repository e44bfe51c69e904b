package upe

import (
	"cmp"
	"slices"
	"strings"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// keptEvents is how many of its changes of state a pseudowire remembers.
const keptEvents = 8

// history is a pseudowire's state as last observed, and its latest changes.
type history struct {
	up        bool
	announced observation
	events    []report.Event
}

// observation is what makes an event when it changes.
type observation struct {
	state report.State
	cause report.Cause
	// These two count only while the pseudowire is up.
	course    pw.Hops
	protected bool
}

func (w *pseudowire) setUp(up bool) {
	switch {
	case up && !w.history.up:
		w.upe.up++
	case w.history.up && !up:
		w.upe.up--
	}
	w.history.up = up
}

// Observe implements segment.Handler.
func (w *pseudowire) Observe() {
	h, c := &w.history, w.condition()
	w.setUp(c.State == report.Up)
	protection := w.role.protectionName()
	now := observation{state: c.State, cause: c.Cause}
	if h.up {
		now.course = w.role.course(w.active)
		now.protected = protection == report.Protected
	}
	wasUp := h.announced.state == report.Up
	// On the way up, the moment of installing is not worth an event.
	if now == h.announced || c.Cause == report.Installing && !wasUp {
		return
	}
	if h.up && wasUp {
		c.Reason = w.describeChange(h.announced, now, c.Reason, protection)
	}
	lostBackup := h.up && h.announced.protected && protection == report.Unprotected
	h.announced = now

	e := w.table().Engine
	event := e.NewEvent("pseudowire", w.config.Name, c)
	event.Protection = protection
	if len(h.events) == keptEvents {
		h.events = slices.Delete(h.events, 0, 1)
	}
	h.events = append(h.events, event)
	if lostBackup {
		e.AnnounceLostBackup(event)
	} else {
		e.Announce(func() report.Event { return event })
	}
}

// describeChange says what has happened to a pseudowire that stays up. Its present reason, if it has one, comes last.
func (w *pseudowire) describeChange(before, now observation, reason, protection string) (text string) {
	add := func(part string) {
		if text != "" {
			text += "; "
		}
		text += part
	}
	if now.course != before.course {
		add("moved to the path through " + w.active.Peer.String())
	}
	switch {
	case now.protected == before.protected:
	case now.protected:
		add("has a backup through " + w.backupPeer().String())
	case protection == "":
		add("no longer wants a backup")
	default:
		add("lost its backup: " + w.whyUnprotected())
	}
	switch {
	case reason != "" && strings.HasSuffix(text, reason):
	case reason != "":
		add(reason)
	case before.cause == report.SmallMTU:
		add("its path now carries its MTU")
	case before.cause == report.Unconfirmed:
		add("its path is confirmed")
	}
	return text
}

func (w *pseudowire) backupPeer() pw.RouterID {
	for s := range w.paths {
		if s != w.active && w.proven(s) {
			return s.Peer
		}
	}
	return w.active.Peer
}

func (w *pseudowire) whyUnprotected() string {
	var reason string
	for s := range w.paths {
		if c := w.pathCondition(s); s != w.active && (c.State == report.Down || c.Cause == report.Unconfirmed) {
			reason = c.Reason
		}
	}
	return cmp.Or(reason, "no other path is confirmed")
}
