package record

import (
	"time"

	"github.com/mspw/mspw/internal/pw"
)

// Mapping codes a Label Mapping.
func Mapping(c *Codec, m *pw.Mapping) {
	placed := m.Placement != nil
	Bools(c, &m.FEC.ControlWord, &m.HasStatus, &placed)
	Uint(c, &m.Label)
	Uint(c, &m.Status)
	Uint(c, &m.FEC.Form)
	Uint(c, &m.FEC.Type)
	Uint(c, &m.FEC.Group)
	Uint(c, &m.FEC.ID)
	String(c, &m.FEC.AI)
	String(c, &m.Params)
	String(c, &m.SwitchPoints)
	if !placed {
		return
	}
	if c.reading {
		m.Placement = new(pw.Placement)
	}
	placement(c, m.Placement)
}

// Summary codes a path's summary, which may be nil.
func Summary(c *Codec, ref **pw.PathSummary) {
	if !c.Has(SecondFormat) {
		return
	}
	var s pw.PathSummary
	present := *ref != nil
	if present {
		s = **ref
	}
	Bools(c, &present, &s.Unwatched, &s.BreaksOnRestart)
	if !present {
		return
	}
	milliseconds := uint32(s.Detection.Milliseconds())
	Uint(c, &milliseconds)
	Uint(c, &s.Smallest.From)
	Uint(c, &s.Smallest.To)
	Uint(c, &s.Smallest.Size)
	Uint(c, &s.Unconfirmed)
	Uint(c, &s.Required)
	Uint(c, &s.Watchers)
	if c.reading {
		s.Detection = time.Duration(milliseconds) * time.Millisecond
		*ref = new(s)
	}
}

func placement(c *Codec, p *pw.Placement) {
	Bools(c, &p.Excluding)
	Uint(c, &p.MS.Flags)
	Uint(c, &p.MS.HopCount)
	Uint(c, &p.MS.TTL)
	Uint(c, &p.MS.Priority)
	Uint(c, &p.MS.Type)
	Uint(c, &p.MS.ID)
	Uint(c, &p.MS.Instance)
	Uint(c, &p.MS.Attempt)
	Uint(c, &p.MS.Path)
	Uint(c, &p.MS.Source)
	Uint(c, &p.MS.Target)
	Uint(c, &p.Requested.Forward)
	Uint(c, &p.Requested.Reverse)
	Uint(c, &p.Available.Forward)
	Uint(c, &p.Available.Reverse)
	String(c, &p.Path)
	String(c, &p.ASPath)
	String(c, &p.Exclude)
	String(c, &p.ExplicitRoute)
	String(c, &p.Transitive)
}
