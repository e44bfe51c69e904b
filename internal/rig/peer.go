package rig

import "github.com/mspw/mspw/internal/pw"

// Change alters a peer's message before it is sent.
type Change func(*pw.Mapping)

// NoControlWord clears the C-bit.
func NoControlWord(m *pw.Mapping) { m.FEC.ControlWord = false }

// NoStatusTLV leaves out the PW Status TLV, which selects the withdraw method.
func NoStatusTLV(m *pw.Mapping) { m.HasStatus = false }

// Flags sets flags in the MS-PW TLV.
func Flags(flags pw.Flags) Change { return func(m *pw.Mapping) { m.Placement.MS.Flags |= flags } }

// Attempt sets the number of the source's attempt.
func Attempt(n pw.Attempt) Change { return func(m *pw.Mapping) { m.Placement.MS.Attempt = n } }

// Priority sets a path's priority.
func Priority(n uint8) Change { return func(m *pw.Mapping) { m.Placement.MS.Priority = n } }

// Bandwidth requests a rate in each direction.
func Bandwidth(forward, reverse pw.Bandwidth) Change {
	return func(m *pw.Mapping) {
		if m.Placement == nil {
			m.Placement = new(pw.Placement)
		}
		m.Placement.Requested = pw.Rates{Forward: forward, Reverse: reverse}
	}
}

// PWid returns a FEC 128 Mapping for Ethernet, with the control word.
func PWid(id pw.ID) pw.Mapping {
	return pw.Mapping{
		FEC:       pw.FEC{Form: pw.PWid, Type: pw.Ethernet, ControlWord: true, ID: id},
		HasStatus: true,
		Params:    pw.Params("").WithUint16(pw.ParamMTU, 1500),
	}
}

// AII returns the identifier of an attachment circuit at a PE.
func AII(at pw.RouterID) pw.Identifier { return pw.AII{GlobalID: 1, Prefix: at, ACID: 1}.Identifier() }

// Generalized returns a FEC 129 Mapping from one T-PE to another.
func Generalized(from, to pw.RouterID) pw.Mapping {
	m := PWid(0)
	m.FEC.Form = pw.Generalized
	m.FEC.AI = pw.NewAI("", AII(from), AII(to))
	return m
}

// Forward returns the forward Mapping of ms-pw 1, after it has crossed the given S-PEs.
func Forward(source, target pw.RouterID, switches ...pw.RouterID) pw.Mapping {
	path := pw.Hops("").With(source)
	for _, hop := range switches {
		path = path.With(hop)
	}
	ms := pw.MSPW{HopCount: uint8(len(switches)), TTL: 9, Type: pw.Ethernet, ID: 1, Attempt: 1, Source: source, Target: target}
	m := PWid(0)
	m.FEC.Type = pw.MultiSegment
	m.Placement = &pw.Placement{MS: ms, Path: path}
	return m
}

// changed returns a copy of a Mapping with the given changes.
func changed(m pw.Mapping, changes ...Change) pw.Mapping {
	if m.Placement != nil {
		m.Placement = new(*m.Placement)
	}
	for _, change := range changes {
		change(&m)
	}
	return m
}

// Maps has a peer send a Mapping, with its next label. A forward Mapping opens a new instance.
func Maps(peer pw.RouterID, mapping pw.Mapping, changes ...Change) Step {
	return func(r *Rig) {
		m := changed(mapping, changes...)
		m.Label = max(r.theirs[peer].Label, 100*pw.Label(peer-network)) + 1
		if ms := m.MS(); ms != nil && ms.Instance == 0 {
			ms.Instance = pw.ID(m.Label)
			m.FEC.ID = ms.Instance
		}
		r.theirs[peer] = m
		r.Table.Receive(&pw.Message{Kind: pw.KindMapping, Peer: peer, Mapping: m})
	}
}

// Answers has a peer send a reverse Mapping for our last forward Mapping. The peer is the path's last S-PE.
func Answers(peer pw.RouterID, path pw.PathID, priority uint8, changes ...Change) Step {
	return func(r *Rig) {
		m := changed(r.ours[peer], Flags(pw.Reverse), Priority(priority))
		m.MS().Path = path
		m.SwitchPoints = ""
		m.Placement = &pw.Placement{MS: *m.MS(), Path: m.Placement.Path.With(peer).With(m.MS().Target)}
		Maps(peer, m, changes...)(r)
	}
}

// Withdraws has a peer withdraw its last Mapping.
func Withdraws(peer pw.RouterID, code pw.Code) Step {
	return func(r *Rig) { r.receive(pw.KindWithdraw, peer, code, r.theirs[peer]) }
}

// Releases has a peer release our last Mapping.
func Releases(peer pw.RouterID, code pw.Code) Step {
	return func(r *Rig) {
		m := changed(r.ours[peer])
		if ms := m.MS(); ms != nil {
			ms.Flags ^= pw.Reverse
		}
		r.receive(pw.KindRelease, peer, code, m)
	}
}

// Requests has a peer send a Label Request for the given Mapping of ours.
func Requests(peer pw.RouterID, m pw.Mapping) Step {
	return func(r *Rig) { r.receive(pw.KindRequest, peer, 0, m) }
}

// SignalsAgain has a peer ask for a new attempt, on the path of its last reverse Mapping.
func SignalsAgain(peer pw.RouterID) Step {
	return func(r *Rig) { r.receive(pw.KindNotification, peer, pw.SignalAgain, r.theirs[peer]) }
}

// receive delivers a message that has only the parts which name a Mapping.
func (r *Rig) receive(kind pw.Kind, peer pw.RouterID, code pw.Code, about pw.Mapping) {
	m := pw.Message{Kind: kind, Peer: peer, Code: code, Mapping: pw.Mapping{FEC: about.FEC, Label: about.Label}}
	if ms := about.MS(); ms != nil {
		m.Placement = &pw.Placement{MS: *ms}
	}
	r.Table.Receive(&m)
}

// Notifies has a peer send a status for its last Mapping. From upstream, it is for the path of our last reverse Mapping.
func Notifies(peer pw.RouterID, status pw.Status, changes ...Change) Step {
	return func(r *Rig) {
		m := changed(r.theirs[peer], changes...)
		m.Status = status
		m.HasStatus = true
		if ms := m.MS(); ms != nil && ms.Flags&pw.Reverse == 0 {
			reverse := r.ours[peer].MS()
			if reverse == nil {
				r.t.Fatalf("%v has had no reverse Mapping", peer)
			}
			ms.Path = reverse.Path
		}
		r.Table.Receive(&pw.Message{Kind: pw.KindNotification, Peer: peer, Code: pw.PWStatus, Mapping: m})
	}
}
