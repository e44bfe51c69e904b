package spe

import (
	"testing"
	"time"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/rig"
)

// The tests in this file show statements of docs/conformance.md.

// unknownWithUAndF is a TLV that mspw does not know, and whose bits ask an LSR to relay it.
const unknownWithUAndF = "\xc1\x23\x00\x01\x55"

// sendsAsIs has the peer a send a message that the rig has no step for.
func sendsAsIs(m pw.Message) rig.Step {
	m.Peer = a
	return func(r *rig.Rig) { r.Table.Receive(&m) }
}

func TestWhatASwitchRelaysOfAMapping(t *testing.T) {
	fromARouter := func(m *pw.Mapping) {
		m.HasStatus = false
		m.FEC.Group = 7
		m.Placement = &pw.Placement{Transitive: unknownWithUAndF, Path: pw.Hops("").With(self)}
	}
	var relayed pw.Mapping
	read := func(r *rig.Rig) { relayed = r.Table.ByLabel(16).Local() }
	run(t, []rig.Row{{
		Name:  "our own address in a Path Vector is no loop",
		Start: switchAdded, Input: rig.Maps(a, rig.PWid(1), fromARouter).Then(read),
		End:  "down waiting at .2, 16>101",
		Sent: "to .2 Mapping id 2 label=16",
	}})
	if relayed.Placement == nil || *relayed.Placement != (pw.Placement{Transitive: unknownWithUAndF}) {
		t.Errorf("the further TLVs are %+v, want only the unknown one", relayed.Placement)
	}
	if relayed.FEC.Group != 0 || !relayed.HasStatus {
		t.Errorf("it is %+v, want group 0 and a status TLV", relayed)
	}
}

func TestWhatASwitchRelaysOfAStatus(t *testing.T) {
	fault := rig.PWid(1)
	fault.Status = pw.PSNReceiveFault
	fault.SwitchPoints = fault.SwitchPoints.With(pw.SwitchPoint{ID: 9, Address: low, Previous: high})
	fault.Placement = &pw.Placement{Transitive: unknownWithUAndF}
	onlyTheAddress := func(r *rig.Rig) {
		e := r.Table.Engine
		e.Advance(e.TakeBatch())
		sent, want := e.TakeUrgent().Messages, pw.SwitchPoints("").With(pw.SwitchPoint{Address: low})
		if len(sent) != 1 || sent[0].SwitchPoints != want || sent[0].Placement != nil {
			t.Errorf("sent %+v, want one status with only the SP-PE TLV %x", sent, want)
		}
	}
	run(t, []rig.Row{{
		Name:  "the standby and switchover bits, and those that we do not know",
		Start: switchUp, Input: rig.Notifies(a, pw.Standby|pw.RequestSwitchover|0x100),
		End:  "up, 17>201, 16>101",
		Sent: "to .2 Notification id 2 (standby, switchover requested, 0x100)",
	}, {
		Name:  "every change, without dampening",
		Start: switchUp, Input: rig.Notifies(a, pw.NotForwarding).Then(rig.Notifies(a, 0), rig.Notifies(a, pw.NotForwarding)),
		End:  "down remote-fault at .1, 17>201, 16>101",
		Sent: "to .2 Notification id 2 (not forwarding); to .2 Notification id 2 (forwarding); to .2 Notification id 2 (not forwarding)",
	}, {
		Name:  "only the address from another S-PE's TLV, and no unknown TLV",
		Start: switchUp,
		Input: func(r *rig.Rig) {
			sendsAsIs(pw.Message{Kind: pw.KindNotification, Code: pw.PWStatus, Mapping: fault})(r)
			onlyTheAddress(r)
		},
		End: "down remote-fault at .7, 17>201, 16>101",
	}})
}

func TestNoFrameIsSwappedBetweenTwoTypes(t *testing.T) {
	run(t, []rig.Row{{
		Name:  "the Mapping is relayed all the same",
		Start: switchHalf, Input: rig.Maps(b, rig.PWid(2), func(m *pw.Mapping) { m.FEC.Type = pw.IP }),
		End:  "down type-mismatch",
		Sent: "to .1 Mapping FEC 128 ip id 1 label=17",
	}})
}

func TestNoLabelResourcesDoesNotStopRequests(t *testing.T) {
	asks := rig.Requests(b, rig.PWid(2))
	refused := switchAdded.Then(asks, sendsAsIs(pw.Message{Kind: pw.KindNotification, Code: pw.NoLabelResources, Request: 1}))
	run(t, []rig.Row{{
		Name:  "we ask again after 3 s",
		Start: refused.Then(rig.Wait(3 * time.Second)), Input: asks,
		End:  "down waiting at .1",
		Sent: "to .1 Request id 1",
	}, {
		Name:  "and no sooner",
		Start: refused.Then(rig.Wait(3*time.Second - 1)), Input: asks,
		End: "down waiting at .1",
	}})
}

func TestAvailableQoSIsTheLeastSoFar(t *testing.T) {
	soFar := func(m *pw.Mapping) { m.Placement.Available = pw.Rates{Forward: 50, Reverse: 7} }
	var relayed pw.Rates
	read := func(r *rig.Rig) { relayed = r.Table.ByLabel(16).Local().Placement.Available }
	run(t, []rig.Row{{
		Name:  "an S-PE lowers it, and never raises it",
		Start: rig.Route(b).Then(rig.Limit(a, 20), rig.Limit(b, 30)), Input: arrives(a, rig.Bandwidth(1, 1), soFar).Then(read),
		End:  "forwarded, down waiting, 16>101",
		Sent: "to .2 Mapping instance label=16 hops=2 ttl=8 via=.7,.1,.10 bandwidth=1",
	}})
	if want := (pw.Rates{Forward: 30, Reverse: 7}); relayed != want {
		t.Errorf("it is %+v, want %+v", relayed, want)
	}
}

func TestAPeerPWIDThatIsUsedAgain(t *testing.T) {
	sameID := func(m *pw.Mapping) {
		m.FEC.ID = 101
		m.MS().Instance = 101
	}
	run(t, []rig.Row{{
		Name:  "the new Mapping replaces the old",
		Start: floodedUp, Input: arrives(a, sameID, rig.Attempt(2)),
		End:  "forwarded, down waiting, 18>102",
		Sent: "to .2 Withdraw instance label=16 (resources unavailable) at .10; to .2 Mapping instance label=18 hops=2 ttl=8 via=.7,.1,.10",
	}})
}

// RFC 6073 gives the L2 PW address a length of 12, which RFC 7267 §6 corrects to 14.
func TestBothLengthsOfAnL2Address(t *testing.T) {
	address := string(rig.AII(self)[:10]) + "\x00\x00\x00\x00"
	var rows []rig.Row
	for name, points := range map[string]string{"14": "\x00\x10\x06\x0e" + address, "12": "\x00\x0e\x06\x0c" + address[2:]} {
		rows = append(rows, rig.Row{
			Name:  "we find ourselves in one of " + name,
			Start: switchAdded, Input: rig.Maps(a, rig.PWid(1), func(m *pw.Mapping) { m.SwitchPoints = pw.SwitchPoints(points) }),
			End:  "down refused at .10",
			Sent: "to .1 Release id 1 label=101 (pseudowire loop detected) at .10",
		})
	}
	run(t, rows)
}

func TestEveryRequestThatWaitsIsAnswered(t *testing.T) {
	const mapping = "to .1 Mapping id 1 label=17"
	asks := rig.Requests(a, rig.PWid(1))
	twice := switchHalf.Then(asks, asks)
	run(t, []rig.Row{
		{Name: "by the Mapping", Start: twice, Input: rig.Maps(b, rig.PWid(2)), End: "up, 17>201, 16>101", Sent: mapping + "; " + mapping},
		{
			Name:  "or by No Route after 3 s",
			Start: twice, Input: rig.Wait(3 * time.Second),
			End: "down waiting at .2, 16>101", Sent: "to .1 Notification (no route); to .1 Notification (no route)",
		},
	})
}

func TestWhereAMACWithdrawGoes(t *testing.T) {
	flushes := sendsAsIs(pw.Message{Kind: pw.KindMACWithdraw, MACs: &pw.MACList{}, Mapping: pw.Mapping{FEC: rig.PWid(1).FEC}})
	run(t, []rig.Row{
		{Name: "on, with the next segment's FEC", Start: switchUp, Input: flushes, End: "up, 17>201, 16>101", Sent: "to .2 MAC Withdraw id 2 addresses=0"},
		{Name: "not to a static segment", Start: staticAdded.Then(rig.Maps(a, rig.PWid(1))), Input: flushes, End: "up, 16>600, 500>101"},
	})
}

// isRouter gives a peer a new session, in which it does not say that it is an mspw.
func isRouter(peer pw.RouterID) rig.Step {
	return rig.SessionEnds(peer).Then(func(r *rig.Rig) { r.Table.SessionUp(peer, pw.Capabilities{}) })
}

func TestARoutersMappingIsNotReleasedForNothing(t *testing.T) {
	unknownTarget := rig.Maps(a, rig.Generalized(a, self))
	up := isRouter(b).Then(switchUp)
	run(t, []rig.Row{
		{Name: "an unknown target from a router", Start: isRouter(a), Input: unknownTarget, End: "none"},
		{
			Name:  "an unknown target from an mspw",
			Input: unknownTarget,
			End:   "none", Sent: "to .1 Release saii=1:.1:1 taii=1:.10:1 label=101 (unknown target attachment identifier) at .10",
		},
		{Name: "the other peer has deleted its end", Start: up.Then(rig.Withdraws(a, 0)), Input: rig.Releases(a, 0), End: "down refused at .1"},
		{Name: "the other peer only releases", Start: up, Input: rig.Releases(a, 0), End: "down refused at .1, 16>101", Sent: "to .2 Release id 2 label=201"},
	})
}
