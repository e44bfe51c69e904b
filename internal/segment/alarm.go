package segment

import (
	"time"

	"github.com/mspw/mspw/internal/pw"
)

const (
	// So many faults in a row are a mass fail-over, which has the processor to
	// itself until none has come for rushGap.
	massFaults = 256
	rushGap    = 100 * time.Millisecond
	// These keep a peer that flaps from holding the rest up.
	maxRush   = 500 * time.Millisecond
	rushPause = 2 * time.Second
)

// alarms notices a mass fail-over.
type alarms struct {
	faults      int
	last        Time // of the latest fault
	until, stop Time // when the rush ends, and the latest that it may
}

// noteStatus counts a status that takes a path out of use.
func (t *Table) noteStatus(before, after pw.Status) {
	if before&pw.PathFault != 0 || after&pw.PathFault == 0 {
		return
	}
	a := &t.alarms
	if t.Now > a.last+rushGap {
		a.faults = 0
	}
	if a.faults, a.last = a.faults+1, t.Now; a.faults < massFaults {
		return
	}
	if a.stop == 0 || t.Now > a.stop+rushPause {
		a.stop = t.Now + maxRush
	}
	a.until = min(t.Now+rushGap, a.stop)
}

// Rushing reports whether a mass fail-over is under way, so that whatever can wait had better.
func (t *Table) Rushing() bool { return t.Now < t.alarms.until }
