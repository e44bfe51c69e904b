package segment

import (
	"slices"
	"testing"

	"github.com/mspw/mspw/internal/pw"
)

func TestOwnerSeesEachEventOnce(t *testing.T) {
	for _, row := range []struct {
		before, input string
		runs          []Events
	}{
		{"", "Mapping, the owner runs", []Events{MappingChanged, 0}},
		{"Mapping", "Mapping", []Events{0}},
		{"Mapping", "Mapping C=0", []Events{MappingChanged}},
		{"Mapping", "fault", []Events{0}},
		{"Mapping", "Withdraw, Mapping", []Events{0, MappingChanged}},
		{"Mapping", "session down, session up, Mapping", []Events{0, 0, 0}},
		{"Mapping", "new provisioning, the owner runs, the owner runs", []Events{MappingChanged, 0}},
		{"we advertise", "Release, the owner runs", []Events{ReleaseReceived, 0}},
		{"we advertise", "new provisioning, Release", []Events{MappingChanged | ReleaseReceived}},
		{"we advertise, we withdraw", "Release", []Events{0}},
	} {
		t.Run(row.input, func(t *testing.T) {
			b := newRig(t)
			b.prepare(row.before)
			b.play(row.input)
			if !slices.Equal(b.owner.runs, row.runs) {
				t.Errorf("the runs saw the events %v, want %v", b.owner.runs, row.runs)
			}
		})
	}
}

func TestRetainedMappingIsNewToItsNextOwner(t *testing.T) {
	b := newRig(t)
	b.prepare("we advertise, Mapping")
	b.WithdrawAndRetain(b.s)
	b.play("a commit")
	b.expectSent("on closing", "Withdraw label=16")

	b.s = b.Open(&b.owner.Owner, b.s.Key)
	b.play("the owner runs")
	if b.s.RemoteLabel() != 100 || !slices.Equal(b.owner.runs, []Events{MappingChanged}) {
		t.Errorf("the owner has label %d and saw %v, want 100 and MappingChanged", b.s.RemoteLabel(), b.owner.runs)
	}
}

func TestSignalAgainReachesADownstreamInstanceOnce(t *testing.T) {
	b := newRig(t)
	b.Close(b.s, Refusal{})
	b.s = b.OpenInstance(&b.owner.Owner, neighbour, pw.PWid)
	placement := &pw.Placement{MS: pw.MSPW{Flags: pw.Reverse, Instance: b.s.ID}}
	b.notify(pw.SignalAgain, pw.Mapping{FEC: b.s.FEC(0, true), Placement: placement})
	b.play("the owner runs")
	if want := []Events{SignalAgain, 0}; !slices.Equal(b.owner.runs, want) {
		t.Errorf("the runs saw the events %v, want %v", b.owner.runs, want)
	}
}
