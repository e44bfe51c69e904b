package segment

import (
	"time"

	"github.com/mspw/mspw/internal/pw"
)

// maxRefusals bounds the refused Mappings that are remembered for each peer. A further one has the oldest forgotten.
const maxRefusals = 64

// refusalTime is how long a refusal of an mspw's Mapping is shown. If it still has the pseudowire, it has tried again by then.
const refusalTime = maxBackOff + 5*time.Second

// refusals is the peer's Mappings that we have released with a reason in this session, and that it has not sent again.
type refusals struct {
	byName     map[mappingName]*refusedMapping
	last       uint64 // It numbers them.
	incomplete bool   // Some have been forgotten.
}

// mappingName is the pseudowire that a peer's Mapping is for.
type mappingName struct {
	form    pw.Form
	service pw.Service
}

type refusedMapping struct {
	mapping pw.Mapping
	why     Refusal
	number  uint64
	at      Time
}

func nameOf(m *pw.Mapping) mappingName {
	name := mappingName{form: m.FEC.Form, service: m.Service()}
	name.service.AI = name.service.AI.Canonical()
	if m.MS() == nil {
		name.service.ID = m.FEC.ID
	}
	return name
}

// noteRefusal remembers a Mapping that we have released, unless nothing was wrong with it.
func (p *Peer) noteRefusal(m *pw.Mapping, why Refusal) {
	// Every flood has Mappings that are released because another was chosen.
	lostToAnother := why.Code == pw.NotSelected || why.Code == pw.Duplicate || why.Code == pw.NotDisjoint
	if why.Code == 0 || lostToAnother || !p.Up() {
		return
	}
	all := &p.refusals
	if all.byName == nil {
		all.byName = map[mappingName]*refusedMapping{}
	}
	all.last++
	all.byName[nameOf(m)] = &refusedMapping{mapping: *m, why: why, number: all.last, at: p.table.Now()}
	if len(all.byName) > maxRefusals {
		all.forgetOldest()
	}
}

func (all *refusals) forgetOldest() {
	var oldest *refusedMapping
	for _, r := range all.byName {
		if oldest == nil || r.number < oldest.number {
			oldest = r
		}
	}
	delete(all.byName, nameOf(&oldest.mapping))
	all.incomplete = true
}

// forgetRefusal follows a new Mapping for the same pseudowire.
func (p *Peer) forgetRefusal(m *pw.Mapping) {
	if len(p.refusals.byName) > 0 {
		delete(p.refusals.byName, nameOf(m))
	}
}

// refusalOf returns the refused Mapping that a standard segment would have held, or nil.
func (p *Peer) refusalOf(s *Segment) *refusedMapping {
	if len(p.refusals.byName) == 0 {
		return nil
	}
	fec := s.FEC(0, false)
	fec.AI = fec.AI.Swapped()
	return p.refusals.byName[nameOf(&pw.Mapping{FEC: fec})]
}
