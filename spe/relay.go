package spe

import (
	"cmp"
	"errors"
	"slices"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/record"
	"github.com/mspw/mspw/internal/report"
	"github.com/mspw/mspw/internal/segment"
)

// crossConnect is what each kind of cross-connect adds to the relay.
type crossConnect interface {
	segment.Handler
	// switchPoint returns our SP-PE TLV for a Mapping that arrived on a segment.
	switchPoint(from *segment.Segment) pw.SwitchPoint
	// placement returns the placement TLVs to send on a segment, given those that arrived on its stitched segment.
	placement(to *segment.Segment, arrived *pw.Placement) *pw.Placement

	name() string
	// carriesFrames reports whether the cross-connect is up. It is quicker than condition, which also says why not.
	carriesFrames() bool
	condition() report.Condition
	// describe fills in the parts of a report that depend on the kind.
	describe(*report.Switch)
}

// relay is the part that all cross-connects share. Each of its segments passes
// on the Mapping, the status and the frames of the segment that it is stitched to.
type relay struct {
	segment.Owner
	spe  *SPE
	kind crossConnect
	up   bool // The state when last observed.
	// changeRefused says that a peer's Mapping has new rates that cannot be reserved, so that we go on relaying the old.
	changeRefused bool
}

func (r *relay) init(p *SPE, id record.ID, kind crossConnect) {
	r.spe = p
	r.kind = kind
	p.table.InitOwner(&r.Owner, record.CrossConnects, id, kind)
	p.all[id] = r
}

// remove deletes a cross-connect whose segments have been closed.
func (r *relay) remove() {
	delete(r.spe.all, r.RecordID())
	delete(r.spe.waiters.crossConnects, r.RecordID())
	r.setUp(false)
	r.Remove()
}

// loadPair reads the record of a cross-connect that has two standard segments.
func (r *relay) loadPair(state []byte) error {
	if err := r.spe.table.Load(&r.Owner, state); err != nil {
		return err
	}
	unfit := func(s *segment.Segment) bool { return s.Side != segment.Standard || s.Stitched() == nil }
	if len(r.Segments()) != 2 || slices.ContainsFunc(r.Segments(), unfit) {
		return errNotJoined
	}
	return nil
}

// stitchPair stitches two segments to each other.
func (r *relay) stitchPair(a, b *segment.Segment) {
	r.spe.table.Stitch(a, b)
	r.spe.table.Stitch(b, a)
}

// relayTo makes what we advertise on a segment follow its stitched segment. It fails if no label is free.
func (r *relay) relayTo(to *segment.Segment) error {
	t, from := r.spe.table, to.Stitched()
	status, origin := r.relayedStatus(to)
	advertised := to.LocalState() == segment.Advertised
	switch {
	case from.RemoteLabel() == 0 && to.Kind() != segment.Static:
		t.Withdraw(to, from.Refusal())
	case !advertised || from.HasEvent(segment.MappingChanged) || to.HasOtherFormOfAGI():
		if !advertised {
			t.SetFirstPriority(to, from.RemotePriority())
		}
		if err := t.Advertise(to, r.relayedMapping(to, status)); err != nil {
			return err
		}
	case to.UsesWithdrawMethod() && status&pw.Fault != 0:
		t.Withdraw(to, segment.Refusal{}) // RFC 8077 §6.3.1
	}
	// The target takes the first status on a path as the source's confirmation. So
	// until the source has sent one, we send a status only to report a fault.
	if from.StatusReceived() || status != 0 || to.StatusSent() {
		t.SendStatus(to, status, from.RemotePriority(), origin)
	}
	return nil
}

// relayPair relays in both directions between two standard segments, Label Requests included. It fails if no label is free.
func (r *relay) relayPair() (err error) {
	for _, to := range r.Segments() {
		err = errors.Join(err, r.relayTo(to))
		r.relayRequest(to)
	}
	return err
}

// relayRequest answers the Label Request on a segment, and asks for the Mapping that the segment lacks (RFC 6723 §4.1).
func (r *relay) relayRequest(to *segment.Segment) {
	t, from := r.spe.table, to.Stitched()
	lacksMapping := from.RemoteLabel() == 0
	t.AnswerRequest(to, lacksMapping && from.Neighbour().Up())
	if !lacksMapping {
		return
	}
	wanted := to.RequestPending()
	if !wanted && from.RemoteState() == segment.ReleasedByUs {
		// We passed a Release on, and that peer now waits to be asked. We ask once we may advertise again.
		t.EndBackOffWhenDue(to)
		wanted = to.LocalState() != segment.ReleasedByPeer
	}
	if wanted {
		t.Request(from, cmp.Or(to.RequestedType(), from.RemoteFEC().Type, to.RemoteFEC().Type))
	}
}

// relayedStatus merges the stitched segment's status with the faults at this PE. It also returns the S-PE that set the result (RFC 6073 §10).
func (r *relay) relayedStatus(to *segment.Segment) (status pw.Status, origin pw.RouterID) {
	from := to.Stitched()
	received := from.RemoteStatus()
	if to.Kind() == segment.Instance {
		return received, 0 // We report our own faults on the instance's paths.
	}
	own := to.Fault()
	if to.Kind() == segment.Static && (from.RemoteLabel() == 0 || !compatible(to, from)) {
		own |= pw.NotForwarding // A static segment has no label to withdraw.
	}
	// A transmit fault on the stitched segment is a receive fault on this one, and the reverse (RFC 6073 §10.1).
	if from.Fault()&pw.PSNTransmitFault != 0 {
		own |= pw.PSNReceiveFault
	}
	if from.Fault()&pw.PSNReceiveFault != 0 {
		own |= pw.PSNTransmitFault
	}
	clearsOwnFault := to.LocalStatus()&^received&pw.PSNFault != 0 && from.FaultOrigin() == 0
	if own != 0 || clearsOwnFault {
		return received | own, r.spe.table.RouterID
	}
	return received, from.FaultOrigin()
}

// relayedMapping returns the stitched segment's Mapping as we pass it on (RFC 6073 §7.2).
func (r *relay) relayedMapping(to *segment.Segment, status pw.Status) pw.Mapping {
	from := to.Stitched()
	in := from.Remote()
	point := r.kind.switchPoint(from)
	point.Address = r.spe.table.RouterID
	if in.SwitchPoints.Last().Name() != from.Peer {
		point.Previous = from.Peer
	}
	out := pw.Mapping{
		FEC:          to.FEC(in.FEC.Type, in.FEC.ControlWord),
		Status:       status,
		HasStatus:    true,
		Params:       relayedParams(in.Params),
		SwitchPoints: in.SwitchPoints.With(point),
	}
	if to.Side != segment.Standard {
		out.FEC.AI = in.FEC.AI // An ms-pw keeps its identifiers from end to end.
	}
	if to.Kind() == segment.Instance {
		out.Summary = in.Summary // The table keeps only its required size.
	}
	if in.Placement != nil {
		out.Placement = r.kind.placement(to, in.Placement)
	}
	return out
}

// switchPoint names the FEC that the Mapping arrived with (RFC 6073 §7.4.1).
func (r *relay) switchPoint(from *segment.Segment) pw.SwitchPoint {
	if from.Form == pw.Generalized {
		return pw.SwitchPoint{AI: from.RemoteFEC().AI}
	}
	return pw.SwitchPoint{ID: from.RemoteFEC().ID}
}

// relayedParams passes every interface parameter on, but cuts VCCV down to what we support (RFC 6073 §7.4.2).
func relayedParams(params pw.Params) pw.Params {
	vccv := params.Uint16(pw.ParamVCCV)
	if vccv&^supportedVCCV == 0 {
		return params
	}
	var out []byte
	for typ, value := range params.All() {
		if typ == pw.ParamVCCV {
			out = append(out, pw.Params("").WithUint16(typ, vccv&supportedVCCV)...)
			continue
		}
		out = append(out, byte(typ), byte(len(value)+2))
		out = append(out, value...)
	}
	return pw.Params(out)
}

// supportedVCCV has the pings that we answer, and the BFD that passes through us from end to end (RFC 6073 §9).
const supportedVCCV = pw.CCControlWord | pw.CCTTLExpiry | pw.CVICMPPing | pw.CVLSPPing | pw.CVBFDOverUDP | pw.CVBFDRaw

// compatible reports whether two segments' peers agree on the form of the frames, as far as both have said.
func compatible(a, b *segment.Segment) bool {
	if a.RemoteLabel() == 0 || b.RemoteLabel() == 0 {
		return true
	}
	x, y := a.RemoteFEC(), b.RemoteFEC()
	return x.ControlWord == y.ControlWord && (x.Type == y.Type || x.Type == pw.AnyType || y.Type == pw.AnyType)
}

// Entries implements segment.Handler. Frames that arrive with our label leave with the stitched segment's.
func (r *relay) Entries(f *pw.Forwarding) {
	for _, s := range r.Segments() {
		next := s.Stitched()
		if s.LocalLabel() != 0 && next != nil && next.RemoteLabel() != 0 && !next.Suspended() && compatible(s, next) {
			f.Swaps = append(f.Swaps, pw.Swap{In: s.LocalLabel(), From: s.Peer, Out: next.RemoteLabel(), To: next.Peer})
		}
	}
}
