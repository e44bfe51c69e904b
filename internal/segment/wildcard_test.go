package segment

import (
	"testing"

	"github.com/mspw/mspw/internal/pw"
)

func typedWildcard(typ pw.Type) pw.FEC { return pw.FEC{Form: pw.PWid, Scope: pw.ByType, Type: typ} }

func TestAnEndOfLIBForOnePWType(t *testing.T) {
	b := newRig(t)
	b.prepare("Mapping, session down, session up")
	b.notify(pw.EndOfLIB, pw.Mapping{FEC: typedWildcard(pw.IP)})
	if got := b.s.RemoteState(); got != Stale {
		t.Errorf("after the End-of-LIB for another type the Mapping is %v, want it stale", got)
	}
	b.notify(pw.EndOfLIB, pw.Mapping{FEC: typedWildcard(pw.Ethernet)})
	if got := b.s.RemoteState(); got != None {
		t.Errorf("after the End-of-LIB for its type the Mapping is %v, want none", got)
	}
}

func TestAWildcardRequestThatFindsNothingIsAnswered(t *testing.T) {
	b := newRig(t)
	b.prepare("we advertise")
	b.receive(pw.KindRequest, typedWildcard(pw.IP), 0)
	b.commit()
	b.expectSent("to a peer that takes no End-of-LIB", "Notification (no route)")
}

func TestTheRefusalsOfAPeerAreBounded(t *testing.T) {
	b := newRig(t)
	for id := range pw.ID(maxRefusals + 1) {
		b.receive(pw.KindMapping, pw.FEC{Form: pw.PWid, Type: pw.Ethernet, ID: 100 + id}, pw.ImplicitNull)
	}
	list := b.Peer(neighbour).UnusedMappings()
	if len(list) != maxRefusals || list[0].FEC != "FEC 128 ethernet id 164" || list[maxRefusals-1].FEC != "FEC 128 ethernet id 101" {
		t.Errorf("got %+v, want the latest %d, the latest first", list, maxRefusals)
	}
}
