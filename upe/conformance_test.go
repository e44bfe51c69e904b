package upe

import (
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/record"
	"github.com/mspw/mspw/internal/rig"
)

// The tests in this file show statements of docs/conformance.md. They write each time as the page does, and not as the code's constant.

func TestWhatAMappingNeedNotMatch(t *testing.T) {
	up := func(name string, start rig.Step, change rig.Change) rig.Row {
		return rig.Row{Name: name, Start: start, Input: rig.Maps(a, rig.PWid(1), change), End: "provisioned, up, sends on 101"}
	}
	lenient := put(config.Pseudowire{Signaling: config.PWid, Remote: a, ID: 1, IgnoreMTU: true})
	run(t, []rig.Row{
		up("the Group ID", pwidAdded, func(m *pw.Mapping) { m.FEC.Group = 77 }),
		up("the wildcard PW type", pwidAdded, func(m *pw.Mapping) { m.FEC.Type = pw.AnyType }),
		up("an unknown parameter", pwidAdded, func(m *pw.Mapping) { m.Params = pw.Params("").With(0x7E, "x") + m.Params }),
		up("an MTU that is left out", pwidAdded, func(m *pw.Mapping) { m.Params = "" }),
		up("an MTU that we ignore", lenient, func(m *pw.Mapping) { m.Params = pw.Params("").WithUint16(pw.ParamMTU, 1514) }),
		up("an unknown status bit", pwidAdded, func(m *pw.Mapping) { m.Status = 0x100 }),
	})
}

func TestOnlyADescriptionChangesInPlace(t *testing.T) {
	const newLabel = "to .1 Withdraw id 1 label=16; to .1 Mapping id 1 label=17"
	change := func(name string, c config.Pseudowire, sent string) rig.Row {
		c.Signaling, c.Remote, c.ID = config.PWid, a, 1
		return rig.Row{Name: name, Start: pwidUp, Input: put(c), End: "provisioned, up, sends on 101", Sent: sent}
	}
	run(t, []rig.Row{
		change("the description", config.Pseudowire{Description: "new"}, "to .1 Mapping id 1 label=16"),
		change("the MTU", config.Pseudowire{MTU: 9000, IgnoreMTU: true}, newLabel),
		change("flow labels", config.Pseudowire{FlowLabel: config.FlowBoth}, newLabel),
		change("VCCV", config.Pseudowire{VCCVBFD: config.Duration(time.Second)}, newLabel),
	})
}

func TestEitherEndsViewOfTheIdentifiers(t *testing.T) {
	up := put(config.Pseudowire{Signaling: config.AII, SAII: rig.AII(self), TAII: rig.AII(a)}).Then(rig.Maps(a, rig.Generalized(a, self)))
	var rows []rig.Row
	for name, view := range map[string]pw.Mapping{"ours": rig.Generalized(self, a), "theirs": rig.Generalized(a, self)} {
		sends := func(m pw.Message) rig.Step {
			m.Peer, m.FEC = a, view.FEC
			return func(r *rig.Rig) { r.Table.Receive(&m) }
		}
		rows = append(rows, rig.Row{
			Name:  "a status with " + name,
			Start: up, Input: sends(pw.Message{Kind: pw.KindNotification, Code: pw.PWStatus, Mapping: pw.Mapping{HasStatus: true, Status: pw.ACFault}}),
			End: "provisioned, down remote-fault at .1, sends on 101",
		}, rig.Row{
			Name:  "a Release with " + name,
			Start: up, Input: sends(pw.Message{Kind: pw.KindRelease, Mapping: pw.Mapping{Label: 16}}),
			End: "provisioned, down refused at .1",
		}, rig.Row{
			Name:  "a Request with " + name,
			Start: up, Input: sends(pw.Message{Kind: pw.KindRequest}),
			End:  "provisioned, up, sends on 101",
			Sent: "to .1 Mapping saii=1:.10:1 taii=1:.1:1 label=16",
		})
	}
	run(t, rows)
}

// onAVLAN adds a further FEC 128 pseudowire to the port of x. Its name, its VLAN and its PW ID are all the given number.
func onAVLAN(n uint16) rig.Step {
	c := config.Pseudowire{Name: strconv.Itoa(int(n)), Interface: "eth0", VLAN: pw.VLAN(n), Signaling: config.PWid, Remote: a, ID: pw.ID(n)}
	return do(func(u *tested) { u.Put(record.ID(n), &c) })
}

func TestAPortSendsNoWildcardWithdraw(t *testing.T) {
	both := pwidAdded.Then(onAVLAN(2), rig.Maps(a, rig.PWid(1), rig.NoStatusTLV), rig.Maps(a, rig.PWid(2), rig.NoStatusTLV))
	run(t, []rig.Row{{
		Name:  "a peer without the status TLV gets a Withdraw for each pseudowire",
		Start: both, Input: portFails,
		End:  "provisioned, down attachment-down at .10",
		Sent: "to .1 Withdraw id 1 label=16; to .1 Withdraw id 2 label=17",
	}})
}

func TestARequestWhileNoLabelIsFree(t *testing.T) {
	const labels = 99 - 16 + 1
	exhausted := onAVLAN(2)
	for n := range uint16(labels - 1) {
		exhausted = exhausted.Then(onAVLAN(3 + n))
	}
	exhausted = exhausted.Then(pwidAdded, rig.Maps(a, rig.PWid(1)))
	asks := rig.Requests(a, rig.PWid(1))
	freesOne := do(func(u *tested) { u.Delete("2") }).Then(func(r *rig.Rig) {
		r.Table.Receive(&pw.Message{Kind: pw.KindRelease, Peer: a, Mapping: pw.Mapping{FEC: rig.PWid(2).FEC, Label: 16}})
	})
	run(t, []rig.Row{{
		Name:  "it is answered with No Label Resources",
		Start: exhausted, Input: asks,
		End:  "provisioned, down no-label at .10",
		Sent: "to .1 Notification (no label resources)",
	}, {
		Name:  "the Mapping follows unasked",
		Start: exhausted.Then(asks, freesOne), Input: rig.Wait(10 * time.Second),
		End:  "provisioned, up, sends on 101",
		Sent: "to .1 Notification (label resources available); to .1 Mapping id 1 label=16",
	}})
}

func TestAReleaseAndARequestBringANewLabel(t *testing.T) {
	run(t, []rig.Row{{
		Name:  "so a peer can restart its sequence numbers",
		Start: pwidUp, Input: rig.Releases(a, 0).Then(rig.Requests(a, rig.PWid(1))),
		End:  "provisioned, up, sends on 101",
		Sent: "to .1 Mapping id 1 label=17",
	}})
}

func TestWhereRedundancyDepartsFromRFC6870(t *testing.T) {
	const onPrimary, onSecondary = "provisioned, up, sends on 101", "provisioned, up, sends on 201"
	added := put(config.Pseudowire{Signaling: config.PWid, Remote: a, ID: 2, BackupRemote: b, BackupID: 1})
	bothActive := added.Then(rig.Maps(a, rig.PWid(2)), rig.Maps(b, rig.PWid(1)))
	up := bothActive.Then(rig.Notifies(b, pw.Standby))
	run(t, []rig.Row{{
		Name:  "the primary wins over a lower PW ID",
		Start: bothActive, Input: rig.Wait(time.Minute),
		End: onPrimary,
	}, {
		Name:  "we send on the secondary while the far end still has it on standby",
		Start: up, Input: rig.Notifies(a, pw.PSNFault),
		End:  onSecondary,
		Sent: "to .1 Notification id 2 (standby); to .2 Notification id 1 (forwarding)",
	}, {
		Name:  "a request that crosses ours is granted, although our address is the higher",
		Start: up.Then(switchover), Input: rig.Notifies(b, pw.Standby|pw.RequestSwitchover),
		End:  onSecondary,
		Sent: "to .1 Notification id 2 (standby); to .2 Notification id 1 (forwarding)",
	}, {
		Name:  "our request lasts 3 s",
		Start: up.Then(switchover, rig.Wait(3*time.Second-1)), Input: rig.Wait(1),
		End:  onPrimary,
		Sent: "to .2 Notification id 1 (standby)",
	}, {
		Name:  "a fault undoes the operator's switchover",
		Start: up.Then(switchover, rig.Notifies(b, 0), rig.Notifies(a, pw.Standby)), Input: rig.Notifies(b, pw.PSNFault),
		End:  onPrimary,
		Sent: "to .1 Notification id 2 (forwarding); to .2 Notification id 1 (standby)",
	}})
}

func TestWhichPathsDeliverFrames(t *testing.T) {
	redundant := put(config.Pseudowire{Signaling: config.PWid, Remote: a, BackupRemote: b, ID: 1})
	protected := rig.Route(a, b).Then(put(config.Pseudowire{Remote: low, ID: 1, Backup: config.DisjointBackup}))
	row := func(name string, start rig.Step, end string, want ...pw.Label) rig.Row {
		check := do(func(u *tested) {
			var f pw.Forwarding
			u.byName["x"].Entries(&f)
			var got []pw.Label
			for _, e := range f.Ends {
				got = append(got, e.In)
			}
			if !slices.Equal(got, want) {
				t.Errorf("%s: frames are taken with the labels %v, want %v", name, got, want)
			}
		})
		return rig.Row{Name: name, Start: start, Input: check, End: end}
	}
	run(t, []rig.Row{
		row("a primary and a secondary", redundant.Then(rig.Maps(a, rig.PWid(1)), rig.Maps(b, rig.PWid(1)), rig.Notifies(b, pw.Standby)),
			"provisioned, up, sends on 101", 16, 17),
		row("an ms-pw with a backup", protected.Then(rig.Answers(a, 1, 2), rig.Answers(b, 2, 1)), "source, up, sends on 101", 16, 17),
		row("a single pseudowire on standby", pwidUp.Then(rig.Notifies(a, pw.Standby)), "provisioned, standby at .1"),
	})
}

func TestTheFieldsOfAForwardMapping(t *testing.T) {
	row := func(name string, c config.Pseudowire, flags pw.Flags, requested, available pw.Rates) rig.Row {
		check := func(r *rig.Rig) {
			m := r.Table.ByLabel(16).Local()
			want := pw.Placement{
				MS: pw.MSPW{
					Flags: flags, TTL: 16, Type: pw.Ethernet, ID: 42, Source: self, Target: low,
					Instance: m.FEC.ID, Attempt: m.MS().Attempt,
				},
				Path: pw.Hops("").With(self), Requested: requested, Available: available,
			}
			if *m.Placement != want || m.FEC.Type != pw.MultiSegment || !m.HasStatus {
				t.Errorf("%s: it is %+v with %+v, want %+v", name, m, *m.Placement, want)
			}
		}
		c.Remote, c.ID = low, 42
		return rig.Row{Name: name, Start: rig.Route(a).Then(rig.Limit(a, 9), put(c)), Input: check, End: "source needs a path, down waiting at .7"}
	}
	run(t, []rig.Row{
		row("the Path and status TLVs are always there", config.Pseudowire{StatusTLV: config.Off}, 0, pw.Rates{}, pw.Rates{}),
		row("Available QoS starts as what is free", config.Pseudowire{Bandwidth: 5, ReverseBandwidth: 3}, 0,
			pw.Rates{Forward: 5, Reverse: 3}, pw.Rates{Forward: 9, Reverse: pw.Unlimited}),
		row("the role and the protection are flags", config.Pseudowire{Role: config.Active, Backup: config.DisjointBackup},
			pw.RoleConfigured|pw.BackupWanted|pw.DisjointWanted, pw.Rates{}, pw.Rates{}),
	})
}

func TestTheSourcesBandwidthTakesPrecedence(t *testing.T) {
	added := put(config.Pseudowire{Remote: high, ID: 1, Bandwidth: 8})
	check := func(r *rig.Rig) {
		if got := r.Table.Peer(a).Reserved(); got != 3 {
			t.Errorf("the target has booked %v, want the source's reverse bandwidth of 3", got)
		}
	}
	run(t, []rig.Row{{
		Name:  "the target books what the source asks for",
		Start: added.Then(arrives(a, rig.Bandwidth(5, 3)), gathered), Input: rig.Notifies(a, 0).Then(check),
		End: "target, up, sends on 101",
	}})
}

// peerSends has the peer a send a message that the rig has no step for.
func peerSends(m pw.Message) rig.Step {
	m.Peer = a
	return func(r *rig.Rig) { r.Table.Receive(&m) }
}

func ofTypeIP(m *pw.Mapping) { m.FEC.Type = pw.IP }

func TestThePWTypeIsPartOfTheName(t *testing.T) {
	const up = "provisioned, up, sends on 101"
	ip := rig.PWid(1)
	ofTypeIP(&ip)
	run(t, []rig.Row{
		{Name: "a later Mapping of another type replaces nothing", Start: pwidUp, Input: rig.Maps(a, ip), End: up},
		{Name: "nor does an earlier one hide ours", Start: rig.Maps(a, rig.PWid(1)).Then(rig.Maps(a, ip)), Input: pwidAdded, End: up, Sent: "to .1 Mapping id 1 label=16"},
		{
			Name:  "a Withdraw for another type takes nothing away",
			Start: pwidUp, Input: peerSends(pw.Message{Kind: pw.KindWithdraw, Mapping: pw.Mapping{FEC: ip.FEC}}),
			End: up, Sent: "to .1 Release FEC 128 ip id 1",
		},
		{Name: "a Request for another type has no route", Start: pwidUp, Input: rig.Requests(a, ip), End: up, Sent: "to .1 Notification (no route)"},
	})
}

func TestAWildcardThatNamesALabel(t *testing.T) {
	const up = "provisioned, up, sends on 101"
	wildcard := func(kind pw.Kind, label pw.Label) rig.Step {
		return peerSends(pw.Message{Kind: kind, NamesLabelZero: label == 0, Mapping: pw.Mapping{FEC: pw.FEC{Form: pw.Wildcard}, Label: label}})
	}
	run(t, []rig.Row{
		{Name: "a Withdraw of explicit null", Start: pwidUp, Input: wildcard(pw.KindWithdraw, 0), End: up, Sent: "to .1 Release every FEC label=0"},
		{Name: "a Release of explicit null", Start: pwidUp, Input: wildcard(pw.KindRelease, 0), End: up},
		{Name: "a Release of another label", Start: pwidUp, Input: wildcard(pw.KindRelease, 17), End: up},
		{Name: "a Release of ours", Start: pwidUp, Input: wildcard(pw.KindRelease, 16), End: "provisioned, down refused at .1"},
	})
}

func TestAnAGIOfZerosIsNoAGI(t *testing.T) {
	zeros := rig.Generalized(a, self)
	zeros.FEC.AI = pw.NewAI("\x01\x08\x00\x00\x00\x00\x00\x00\x00\x00", rig.AII(a), rig.AII(self))
	added := put(config.Pseudowire{Signaling: config.AII, SAII: rig.AII(self), TAII: rig.AII(a)})
	run(t, []rig.Row{{Name: "it matches", Start: added, Input: rig.Maps(a, zeros), End: "provisioned, up, sends on 101"}})
}

func TestAReleaseWithoutALabel(t *testing.T) {
	release := peerSends(pw.Message{Kind: pw.KindRelease, Mapping: pw.Mapping{FEC: rig.PWid(1).FEC}})
	relabelled := pwidUp.Then(put(config.Pseudowire{Signaling: config.PWid, Remote: a, ID: 1, FlowLabel: config.FlowBoth}))
	withoutCBit := rig.PWid(1).FEC
	withoutCBit.ControlWord = false
	yielded := pwidAdded.Then(rig.Maps(a, rig.PWid(1), rig.NoControlWord))
	run(t, []rig.Row{
		{Name: "with C=1 it answers a Wrong C-Bit Withdraw", Start: yielded, Input: release, End: "provisioned, up, sends on 101, no control word"},
		{
			Name:  "with C=0 it is for the label in use",
			Start: yielded, Input: peerSends(pw.Message{Kind: pw.KindRelease, Mapping: pw.Mapping{FEC: withoutCBit}}),
			End: "provisioned, down refused at .1",
		},
		{Name: "and so it is long afterwards", Start: yielded.Then(rig.Wait(time.Minute)), Input: release, End: "provisioned, down refused at .1"},
		{Name: "it answers our Withdraw", Start: relabelled, Input: release, End: "provisioned, up, sends on 101"},
		{Name: "a second one is for the label in use", Start: relabelled.Then(release), Input: release, End: "provisioned, down refused at .1"},
	})
}
