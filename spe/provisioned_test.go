package spe

import (
	"strings"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/rig"
)

// put provisions a switch from PW ID 1 with the peer a to another segment.
func put(other config.Segment, disabled bool) rig.Step {
	s := &config.Switch{Name: "x", Segments: config.Segments{{Peer: a, ID: 1}, other}, Disabled: disabled}
	return do(func(p *SPE) {
		p.Vacate(s)
		p.Put(1, s)
	})
}

var (
	switchAdded = put(config.Segment{Peer: b, ID: 2}, false)
	staticAdded = put(config.Segment{Peer: b, LocalLabel: 500, RemoteLabel: 600}, false)
	switchHalf  = switchAdded.Then(rig.Maps(a, rig.PWid(1)))
	switchUp    = switchHalf.Then(rig.Maps(b, rig.PWid(2)))
)

func TestProvisionedMappings(t *testing.T) {
	aal5 := func(m *pw.Mapping) { m.FEC.Type = 2 }
	huge := func(m *pw.Mapping) { m.Placement = &pw.Placement{Transitive: strings.Repeat("x", maxRelayed)} }
	run(t, []rig.Row{{
		Name:  "the first Mapping is relayed",
		Start: switchAdded, Input: rig.Maps(a, rig.PWid(1)),
		End:  "down waiting at .2, 16>101",
		Sent: "to .2 Mapping id 2 label=16",
	}, {
		Name:  "a retained Mapping is relayed when the switch is added",
		Start: rig.Maps(a, rig.PWid(1)), Input: switchAdded,
		End:  "down waiting at .2, 16>101",
		Sent: "to .2 Mapping id 2 label=16",
	}, {
		Name:  "the second Mapping brings it up",
		Start: switchHalf, Input: rig.Maps(b, rig.PWid(2)),
		End:  "up, 17>201, 16>101",
		Sent: "to .1 Mapping id 1 label=17",
	}, {
		Name:  "C-bits that differ are relayed, but no frames",
		Start: switchHalf, Input: rig.Maps(b, rig.PWid(2), rig.NoControlWord),
		End:  "down control-word-mismatch",
		Sent: "to .1 Mapping id 1 label=17 C=0",
	}, {
		Name:  "a Mapping that has crossed another S-PE is relayed",
		Start: switchAdded, Input: rig.Maps(a, rig.PWid(1), crossed(low)),
		End:  "down waiting at .2, 16>101",
		Sent: "to .2 Mapping id 2 label=16",
	}, {
		Name:  "a Mapping that has been here is refused",
		Start: switchAdded, Input: rig.Maps(a, rig.PWid(1), crossed(self)),
		End:  "down refused at .10",
		Sent: "to .1 Release id 1 label=101 (pseudowire loop detected) at .10",
	}, {
		Name:  "a type without its mandatory control word is refused",
		Start: switchAdded, Input: rig.Maps(a, rig.PWid(1), aal5, rig.NoControlWord),
		End:  "down refused at .10",
		Sent: "to .1 Release FEC 128 atm-aal5-sdu id 1 label=101 (illegal C-bit) at .10",
	}, {
		Name:  "a Mapping too large to relay is refused",
		Start: switchAdded, Input: rig.Maps(a, rig.PWid(1), huge),
		End:  "down refused at .10",
		Sent: "to .1 Release id 1 label=101 (resources unavailable) at .10",
	}, {
		Name:  "a static segment needs no Mapping",
		Start: rig.Maps(a, rig.PWid(1)), Input: staticAdded,
		End:  "up, 16>600, 500>101",
		Sent: "to .2 Notification static ethernet label=600 (forwarding); to .1 Mapping id 1 label=16",
	}})
}

func TestProvisionedTearDown(t *testing.T) {
	run(t, []rig.Row{{
		Name:  "a Withdraw is answered and relayed",
		Start: switchUp, Input: rig.Withdraws(a, 0),
		End:  "down waiting at .1, 17>201",
		Sent: "to .1 Release id 1 label=101; to .2 Withdraw id 2 label=16",
	}, {
		Name:  "a Release is relayed with its reason",
		Start: switchUp, Input: rig.Releases(b, pw.Misconfiguration),
		End:  "down refused at .2, 17>201",
		Sent: "to .1 Release id 1 label=101 (misconfiguration) at .2",
	}, {
		Name:  "a Release is not relayed from a peer that never advertised",
		Start: switchHalf, Input: rig.Releases(b, 0),
		End: "down refused at .2",
	}, {
		Name:  "the loss of a session withdraws the other label",
		Start: switchUp, Input: rig.SessionEnds(a),
		End:  "down peer-down at .1, 17>201",
		Sent: "to .2 Withdraw id 2 label=16",
	}, {
		Name:  "a change of one segment leaves the other peer's Mapping in use",
		Start: switchUp, Input: put(config.Segment{Peer: c, ID: 3}, false),
		End:  "down waiting at .3, 18>101",
		Sent: "to .2 Withdraw id 2 label=16; to .1 Withdraw id 1 label=17; to .3 Mapping id 3 label=18",
	}, {
		Name:  "a Withdraw becomes a status on a static segment",
		Start: rig.Maps(a, rig.PWid(1)).Then(staticAdded), Input: rig.Withdraws(a, 0),
		End:  "down waiting at .1, 16>600",
		Sent: "to .2 Notification static ethernet label=600 (not forwarding) at .10; to .1 Release id 1 label=101",
	}, {
		Name:  "disabling withdraws both labels",
		Start: switchUp, Input: put(config.Segment{Peer: b, ID: 2}, true),
		End:  "disabled",
		Sent: "to .1 Withdraw id 1 label=17; to .2 Withdraw id 2 label=16",
	}, {
		Name:  "deleting withdraws both labels and releases neither",
		Start: switchUp, Input: do(func(p *SPE) { p.Delete("x") }),
		End:  "none",
		Sent: "to .1 Withdraw id 1 label=17; to .2 Withdraw id 2 label=16",
	}})
}

func TestProvisionedRequests(t *testing.T) {
	asks := rig.Requests(b, rig.PWid(2))
	released := switchUp.Then(rig.Releases(b, 0))
	run(t, []rig.Row{{
		Name:  "a Request is answered with the Mapping that we have",
		Start: switchUp, Input: asks,
		End:  "up, 17>201, 16>101",
		Sent: "to .2 Mapping id 2 label=16",
	}, {
		Name:  "a Request is relayed if we have no Mapping",
		Start: switchAdded, Input: asks,
		End:  "down waiting at .1",
		Sent: "to .1 Request id 1",
	}, {
		Name:  "a relayed Request that brings nothing is declined",
		Start: switchAdded.Then(asks), Input: rig.Wait(3 * time.Second),
		End:  "down waiting at .1",
		Sent: "to .2 Notification (no route)",
	}, {
		Name:  "a Request is declined at once if the other session is down",
		Start: switchAdded.Then(rig.SessionEnds(a)), Input: asks,
		End:  "down peer-down at .1",
		Sent: "to .2 Notification (no route)",
	}, {
		Name:  "after a relayed Release we ask again when the back-off ends",
		Start: released, Input: rig.Wait(time.Second),
		End:  "down waiting at .1, 17>201",
		Sent: "to .1 Request id 1",
	}})
}

func TestProvisionedStatus(t *testing.T) {
	run(t, []rig.Row{{
		Name:  "a status is relayed",
		Start: switchUp, Input: rig.Notifies(a, pw.NotForwarding),
		End:  "down remote-fault at .1, 17>201, 16>101",
		Sent: "to .2 Notification id 2 (not forwarding)",
	}, {
		Name:  "a fault withdraws the label from a peer without the status TLV",
		Start: switchHalf.Then(rig.Maps(b, rig.PWid(2), rig.NoStatusTLV)), Input: rig.Notifies(a, pw.NotForwarding),
		End:  "down remote-fault at .1, 17>201",
		Sent: "to .2 Withdraw id 2 label=16",
	}, {
		Name:  "our own fault is told to each side in its direction",
		Start: switchUp, Input: rig.TunnelFails(b),
		End:  "down no-tunnel at .10, 17>201, 16>101",
		Sent: "to .1 Notification id 1 (PSN receive fault) at .10; to .2 Notification id 2 (PSN transmit fault) at .10",
	}, {
		Name:  "we name ourselves when we clear our own fault",
		Start: switchUp.Then(rig.TunnelFails(b)), Input: rig.TunnelRecovers(b),
		End:  "up, 17>201, 16>101",
		Sent: "to .1 Notification id 1 (forwarding) at .10; to .2 Notification id 2 (forwarding) at .10",
	}})
}
