package oam

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/segment"
)

// The pseudowire sub-TLVs of the Target FEC Stack (RFC 8029 §3.2.8-3.2.10).
const (
	subOldFEC128 tlvType = 9
	subFEC128    tlvType = 10
	subFEC129    tlvType = 11
)

// fec names one direction of a segment. It has an id or an ai.
type fec struct {
	sender, remote pw.RouterID
	typ            pw.Type
	id             pw.ID
	ai             pw.AI // The identifiers as the sender writes them.
	foreign        bool  // It is not a pseudowire's FEC.
}

func (f fec) known() bool { return f.remote != 0 && (f.id != 0 || f.ai != "") }

func (f fec) String() string {
	if f.ai != "" {
		return "FEC 129 " + f.ai.String()
	}
	return fmt.Sprintf("FEC 128 ID %d", f.id)
}

func parseFEC(typ tlvType, b []byte) (f fec, ok bool) {
	switch typ {
	case subOldFEC128:
		b = append(make([]byte, 4), b...) // The deprecated form has no sender.
		fallthrough
	case subFEC128:
		if len(b) < 14 {
			return fec{}, false
		}
		f.id = pw.ID(be.Uint32(b[8:]))
		f.typ = pw.Type(be.Uint16(b[12:]))
	case subFEC129:
		end := 10
		for range 3 { // AGI, SAII and TAII
			if len(b) < end+2 || len(b) < end+2+int(b[end+1]) {
				return fec{}, false
			}
			end += 2 + int(b[end+1])
		}
		f.typ = pw.Type(be.Uint16(b[8:]))
		f.ai = pw.NewAI(pw.AI(b[10:end]).Split())
	default:
		return fec{foreign: true}, true
	}
	f.sender = pw.RouterID(be.Uint32(b))
	f.remote = pw.RouterID(be.Uint32(b[4:]))
	return f, true
}

func (f fec) subTLV() []byte {
	b := be.AppendUint32(be.AppendUint32(nil, uint32(f.sender)), uint32(f.remote))
	if f.ai != "" {
		return appendTLV(nil, subFEC129, append(be.AppendUint16(b, uint16(f.typ)), f.ai...))
	}
	return appendTLV(nil, subFEC128, be.AppendUint16(be.AppendUint32(b, uint32(f.id)), uint16(f.typ)))
}

// outward returns the FEC of a segment's direction away from us.
//
// A static segment that was given no ID goes by its sender's own label. Unlike the label
// that the probe carries, that does not follow a mistake into another pseudowire.
func outward(self pw.RouterID, s *segment.Segment) fec {
	theirs := s.Tx().FEC
	f := fec{sender: self, remote: s.Peer, typ: theirs.Type, id: theirs.ID, ai: theirs.AI.Swapped()}
	if f.typ == pw.AnyType {
		f.typ = s.Rx().FEC.Type
	}
	if s.Kind() == segment.Static {
		f.id = cmp.Or(f.id, s.ID)
	}
	return f
}

// names reports whether f is the FEC of a segment's direction towards us.
func (f fec) names(self pw.RouterID, s *segment.Segment) bool {
	ours := s.Rx().FEC
	switch {
	case !f.known() || f.remote != self || f.sender != 0 && f.sender != s.Peer:
		return false
	case f.typ != ours.Type && f.typ != s.Tx().FEC.Type:
		return false
	case s.Kind() == segment.Static:
		return f.id != 0 && (f.id == s.RemoteFEC().ID || f.id == pw.ID(s.RemoteLabel()))
	case s.Form == pw.Generalized:
		named, own := f.ai.Canonical(), ours.AI.Canonical()
		return named == own || named.Swapped() == own // RFC 8029 does not say whose identifiers come first.
	}
	return f.ai == "" && f.id == ours.ID
}

// signalled returns the FEC of each segment from s outwards, as far as the SP-PE TLVs
// tell (RFC 6073 §9.6.1.1). A static segment hides those beyond it, and perhaps its own ID.
func signalled(self pw.RouterID, s *segment.Segment) []fec {
	path := []fec{outward(self, s)}
	points := slices.Collect(s.Tx().SwitchPoints.All())
	for i, point := range slices.Backward(points) {
		last := path[len(path)-1]
		next := fec{sender: last.remote, remote: point.Previous, typ: last.typ, id: point.ID, ai: point.AI.Swapped()}
		if point.Name() != 0 && point.Name() != last.remote && point.L2 == (pw.AII{}) {
			break // An S-PE before it has added no TLV.
		}
		if next.remote == 0 && i > 0 {
			next.remote = points[i-1].Name()
		}
		if next.id == 0 && next.ai == "" && point.L2 != (pw.AII{}) {
			next.ai = last.ai // Dynamic placement keeps the identifiers (RFC 7267 §4.2).
		}
		if !next.known() {
			break
		}
		path = append(path, next)
	}
	return path
}

func sendsFlowLabel(s *segment.Segment) bool { return pw.HasFlowLabel(s.Rx().Params, s.Tx().Params) }

func hasControlWord(s *segment.Segment) bool { return s.Rx().FEC.ControlWord && s.Tx().FEC.ControlWord }
