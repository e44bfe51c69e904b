package spe

import (
	"slices"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/segment"
)

// This file reserves the bandwidth of a cross-connect that has two standard segments (RFC 7267 §4.2).

// booking is the rates at which we send on each of the two segments.
type booking [2]pw.Bandwidth

// pair is a cross-connect of two standard segments.
type pair interface {
	// booking returns what to reserve if each segment's peer has asked for the given rates.
	booking(requested [2]pw.Rates) booking
	// service returns what a segment's reservation counts as.
	service(*segment.Segment) pw.Service
}

// reserveBandwidth reserves what the peers' Mappings ask for. It returns why it cannot, or zero.
// If the pseudowire works at other rates, it keeps those, refuses only the change, and returns zero.
func (r *relay) reserveBandwidth(kind pair) pw.Code {
	t := r.spe.table
	var requested, relayed [2]pw.Rates
	for i, s := range r.Segments() {
		if refused := s.RefusedChange(); refused != nil {
			t.RelayRefusedChange(s.Stitched(), *refused)
		}
		requested[i] = s.RequestedRates()
		relayed[i] = s.Stitched().Local().Requested()
	}

	wasRefused := r.changeRefused
	r.changeRefused = false
	code := r.book(kind, requested)
	if code != 0 && r.hasLabels() && requested != relayed {
		r.changeRefused = true
		r.awaitNetworkChange()
		for i, s := range r.Segments() {
			if requested[i] != relayed[i] {
				t.RefuseChange(s, segment.RefusedChange{Refusal: t.Refusal(code), InEffect: relayed[i]})
			}
		}
		return r.book(kind, relayed)
	}
	if wasRefused {
		for _, s := range r.Segments() {
			t.Reconsider(s) // The new rates can go on now.
		}
	}
	return code
}

func (r *relay) book(kind pair, requested [2]pw.Rates) pw.Code {
	answered := !slices.ContainsFunc(r.Segments(), func(s *segment.Segment) bool { return s.RemoteLabel() == 0 })
	rates := kind.booking(requested)
	for i, s := range r.Segments() {
		if code := r.spe.table.ReserveUntilAnswered(s, kind.service(s), rates[i], answered); code != 0 {
			return code
		}
	}
	return 0
}

// hasLabels reports whether both segments have a label in each direction.
func (r *relay) hasLabels() bool { return r.Segments()[0].HasLabels() && r.Segments()[1].HasLabels() }

// relayedRates returns the rates for our Mapping on a segment, given those that arrived on its stitched segment.
func (r *relay) relayedRates(to *segment.Segment, arrived pw.Rates) pw.Rates {
	if r.changeRefused {
		return to.Local().Requested()
	}
	return arrived
}

// booking implements pair. The first Mapping is the source's, unless two active ends' Mappings have met here.
func (x *routed) booking(requested [2]pw.Rates) booking {
	if requested[0] == (pw.Rates{}) {
		return bookingFrom(1, requested)
	}
	return bookingFrom(0, requested)
}

// bookingFrom returns what to reserve if the forward direction starts at the peer of the given segment. A passive end repeats the source's
// rates, but an end that signals by itself gives them from its own side. So the other end's count only if both directions are equal.
func bookingFrom(source uint8, requested [2]pw.Rates) (rates booking) {
	other := 1 - source
	rates[source] = requested[source].Reverse
	rates[other] = requested[source].Forward
	if both := requested[other].Forward; both == requested[other].Reverse {
		rates = booking{max(rates[0], both), max(rates[1], both)}
	}
	return rates
}

func (x *routed) service(*segment.Segment) pw.Service { return pw.Service{AI: x.identifiers} }

// reserveBandwidth reserves the rates that a switch relays, or releases the Mapping that asks for too much.
func (x *provisioned) reserveBandwidth() {
	t, segments := x.spe.table, x.Segments()
	requested := [2]pw.Rates{segments[0].RequestedRates(), segments[1].RequestedRates()}
	if requested == [2]pw.Rates{} {
		x.cancelReservations()
		return
	}
	x.findSource(requested)
	if x.hasLabels() && !segments[0].Reserved() {
		x.bookWhatIsRelayed()
	}
	code := x.relay.reserveBandwidth(x)
	if code == 0 {
		return
	}
	refused := segments[x.source]
	if other := refused.Stitched(); other.HasEvent(segment.MappingChanged) && other.RequestedRates() != (pw.Rates{}) {
		refused = other
	}
	t.RememberFailure(refused)
	t.Release(refused, t.Refusal(code))
	if refused.Stitched().RequestedRates() == (pw.Rates{}) {
		x.cancelReservations()
		return
	}
	x.RunSoon() // The other Mapping must be booked by itself, or be released too.
}

// bookWhatIsRelayed reserves for a switch that works without a reservation. It has either just got its first
// Bandwidth TLV, or it is from the records of the first release. Its frames flow, so it is not refused.
func (x *provisioned) bookWhatIsRelayed() {
	segments := x.Segments()
	rates := x.booking([2]pw.Rates{segments[1].Local().Requested(), segments[0].Local().Requested()})
	for i, s := range segments {
		x.spe.table.ReserveRegardless(s, x.service(s), rates[i])
	}
}

func (x *provisioned) cancelReservations() {
	for _, s := range x.Segments() {
		x.spe.table.CancelReservation(s)
	}
	x.changeRefused = false
	x.sourceKnown = false
}

// findSource decides which end the forward direction starts at. It is the one whose Bandwidth TLV came
// first. If we have not seen that, it is the one that the election makes active (RFC 7267 §4.2.2).
func (x *provisioned) findSource(requested [2]pw.Rates) {
	switch {
	case requested[0] == pw.Rates{}:
		x.source = 1
	case requested[1] == pw.Rates{}:
		x.source = 0
	case x.sourceKnown:
	case senderIsPassive(x.Segments()[0]):
		x.source = 1
	default:
		x.source = 0
	}
	x.sourceKnown = true
}

func senderIsPassive(s *segment.Segment) bool {
	saii, taii, _ := s.RemoteFEC().AI.AIIs()
	return saii.Compare(taii) < 0
}

// booking implements pair.
func (x *provisioned) booking(requested [2]pw.Rates) booking { return bookingFrom(x.source, requested) }

// service implements pair. A static label and a PW ID may be the same number, so the peer stands in different fields.
func (x *provisioned) service(s *segment.Segment) pw.Service {
	if s.Kind() == segment.Static {
		return pw.Service{Target: s.Peer, ID: s.ID}
	}
	return pw.Service{Source: s.Peer, ID: s.ID, AI: s.AI}
}
