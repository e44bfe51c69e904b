package spe

import (
	"cmp"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/record"
	"github.com/mspw/mspw/internal/segment"
)

// maxRelayed leaves room in a 4096-byte PDU for the fixed TLVs and our own SP-PE TLV.
const maxRelayed = 3400

// crossConnect is segments that each relay their Mate: its Mapping, its status
// and, in the data plane, its frames. The kind of signalling decides only who
// the mates are. Where signalling made it, the first segment is the upstream one.
type crossConnect struct {
	segment.Object
	spe    *SPE
	config *config.Switch // nil if signalling made it
	up     bool

	forwarded bool             // the next hops have been chosen
	confirmed bool             // it has carried a pseudowire
	route     pw.ExplicitRoute // what is left of it for the next hops
	refusal   segment.Refusal  // the weightiest from downstream
	flood     *flood
	idleUntil segment.Time // when to give up on an upstream that has withdrawn
}

func (x *crossConnect) flooded() bool { return x.Segments[0].Side != segment.Provisioned }

func (x *crossConnect) disabled() bool { return x.config != nil && x.config.Disabled }

// Reconcile implements segment.Owner.
func (x *crossConnect) Reconcile() {
	switch {
	case x.config != nil:
		x.reconcileProvisioned()
	case x.flooded():
		x.reconcileFlood()
	default:
		x.reconcileAII()
	}
	for _, s := range x.Segments {
		s.Fresh, s.Spurned = false, false
	}
}

// relay makes what a segment advertises follow its mate. It returns false if no label is free.
func (x *crossConnect) relay(to *segment.Segment) bool {
	t, from := x.spe.table, to.Mate
	status, at := x.status(to)
	switch {
	case from.Remote.Label == 0 && to.Form != pw.Static:
		t.Withdraw(to, from.Refusal)
	case to.Local.Label == 0 || from.Fresh:
		if to.Local.Label == 0 {
			to.LocalPriority = from.RemotePriority
		}
		if !t.Advertise(to, x.mapping(to, status)) {
			return false
		}
	default:
		t.Wanted(to, status, true)
	}
	// The first status from the source confirms a path, so none is made up before it.
	if from.Heard || status != 0 || to.Told() {
		t.Signal(to, status, from.RemotePriority, at)
	}
	return true
}

// status merges the mate's status with the faults here, and says which S-PE set it (RFC 6073 §10).
func (x *crossConnect) status(to *segment.Segment) (pw.Status, pw.RouterID) {
	t, from := x.spe.table, to.Mate
	if to.Side != segment.Provisioned && to.Path == 0 {
		return from.Remote.Status, 0 // an instance's faults are told path by path
	}
	local, beyond := t.Fault(to), t.Fault(from)
	if to.Form == pw.Static && (from.Remote.Label == 0 || !agree(to, from)) {
		local |= pw.NotForwarding // there is no label to withdraw
	}
	if beyond&pw.PSNTransmitFault != 0 {
		local |= pw.PSNReceiveFault
	}
	if beyond&pw.PSNReceiveFault != 0 {
		local |= pw.PSNTransmitFault
	}
	if local != 0 || to.Local.Status&^from.Remote.Status&pw.PSNFault != 0 && from.FaultAt == 0 {
		return from.Remote.Status | local, t.RouterID
	}
	return from.Remote.Status, from.FaultAt
}

// mapping returns the mate's Mapping as it is relayed (RFC 6073 §7.2).
func (x *crossConnect) mapping(to *segment.Segment, status pw.Status) pw.Mapping {
	t, from := x.spe.table, to.Mate
	in := &from.Remote
	out := pw.Mapping{FEC: to.FEC(in.FEC.Type, in.FEC.ControlWord), Status: status, HasStatus: true, Params: relayParams(in.Params)}
	point := pw.SwitchPoint{Address: t.RouterID}
	if in.SwitchPoints.Last().Name() != from.Peer {
		point.Previous = from.Peer
	}
	switch {
	case x.config == nil && !x.flooded():
		point.L2 = pw.AII{GlobalID: t.AS, Prefix: t.RouterID} // RFC 7267 §6
	case from.Form == pw.Generalized:
		point.AI = in.FEC.AI
	default:
		point.ID = in.FEC.ID
	}
	out.SwitchPoints = in.SwitchPoints.With(point)
	switch {
	case in.Placement == nil:
	case x.flooded():
		out.FEC.AI, out.Placement = in.FEC.AI, x.placement(to)
	default:
		relayed := pw.Placement{Requested: in.Placement.Requested, Transitive: in.Placement.Transitive}
		if to == x.Segments[1] {
			relayed.ExplicitRoute = x.route
		}
		out.Placement = &relayed
	}
	return out
}

// relayParams passes every parameter on, but cuts VCCV down to what we answer (RFC 6073 §7.4.2).
func relayParams(params pw.Params) pw.Params {
	const supported = pw.CCControlWord | pw.CCTTLExpiry | pw.CVLSPPing
	vccv := params.Uint16(pw.ParamVCCV)
	if vccv&^supported == 0 {
		return params
	}
	var out []byte
	for typ, value := range params.All() {
		if typ == pw.ParamVCCV {
			out = append(out, pw.Params("").WithUint16(typ, vccv&supported)...)
		} else {
			out = append(append(out, byte(typ), byte(len(value)+2)), value...)
		}
	}
	return pw.Params(out)
}

// agree reports whether frames may cross between two segments' peers.
func agree(a, b *segment.Segment) bool {
	x, y := a.Remote.FEC, b.Remote.FEC
	return a.Remote.Label == 0 || b.Remote.Label == 0 ||
		x.ControlWord == y.ControlWord && (x.Type == y.Type || x.Type == pw.AnyType || y.Type == pw.AnyType)
}

// Entries implements segment.Owner.
func (x *crossConnect) Entries(f *pw.Forwarding) {
	if x.disabled() {
		return
	}
	for _, s := range x.Segments {
		if s.Local.Label != 0 && s.Mate != nil && s.Mate.Remote.Label != 0 && agree(s, s.Mate) {
			f.Swaps = append(f.Swaps, pw.Swap{In: s.Local.Label, From: s.Peer, Out: s.Mate.Remote.Label, To: s.Mate.Peer})
		}
	}
}

// Code implements segment.Owner.
func (x *crossConnect) Code(c *record.Codec) {
	record.Bools(c, &x.confirmed)
	record.String(c, &x.route)
}

// end takes down a cross-connect that signalling made, and tells both sides why.
func (x *crossConnect) end(why segment.Refusal) {
	p, origin := x.spe, x.Segments[0]
	if !x.confirmed || !x.flooded() {
		p.refusals.note(origin)
	}
	if x.confirmed {
		p.refusals.freed = true
	}
	why.At = cmp.Or(why.At, p.table.RouterID)
	for _, s := range x.Segments {
		if s.Side == segment.Ours && s.Path == 0 {
			x.flood.fail(s.Peer, why.Code)
		}
		if s.Path == 0 {
			p.table.Close(s, why)
		}
	}
	p.remove(x)
	x.flood.wake()
}
