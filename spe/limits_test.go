package spe

import (
	"testing"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/rig"
)

func TestReverseMappingsAreChecked(t *testing.T) {
	// The two instances and 31 pairs of paths are as many segments as a cross-connect may have.
	full := floodedOnwards
	for path := range pw.PathID(31) {
		full = full.Then(rig.Answers(b, path+1, 1))
	}
	run(t, []rig.Row{{
		Name:  "one for another attempt is released",
		Start: floodedOnwards, Input: rig.Answers(b, 1, 2, rig.Attempt(2)),
		End:  "forwarded, down waiting, 16>101",
		Sent: "to .2 Release path label=201 (misconfiguration) at .10",
	}, {
		Name:  "one path too many is released, and the others close with their instance",
		Start: full, Input: rig.Answers(b, 32, 1).Then(rig.Withdraws(a, 0)),
		End:  "none",
		Sent: "to .2 Release path label=232 (resources unavailable) at .10; to .1 Release instance label=101; to .2 Withdraw instance label=16",
	}})
}

func TestOnlyVCCVThatWeSupportIsRelayed(t *testing.T) {
	const bfd, bfdWithStatus = pw.CVBFDOverUDP | pw.CVBFDRaw, 0x0028
	withVCCV := func(bits uint16) pw.Params {
		return pw.Params("").WithUint16(pw.ParamMTU, 1500).WithUint16(pw.ParamVCCV, bits).With(0x7F, "unknown")
	}
	offer := func(m *pw.Mapping) {
		m.Params = withVCCV(pw.CCControlWord | pw.CCRouterAlert | pw.CVLSPPing | bfd | bfdWithStatus)
	}
	var relayed pw.Params
	read := func(r *rig.Rig) { relayed = r.Table.ByLabel(16).Local().Params }
	run(t, []rig.Row{{
		Name:  "the Mapping is relayed",
		Start: switchAdded, Input: rig.Maps(a, rig.PWid(1), offer).Then(read),
		End:  "down waiting at .2, 16>101",
		Sent: "to .2 Mapping id 2 label=16",
	}})
	if want := withVCCV(pw.CCControlWord | pw.CVLSPPing | bfd); relayed != want {
		t.Errorf("the parameters are %x, want %x", relayed, want)
	}
}
