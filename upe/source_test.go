package upe

import (
	"testing"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/rig"
)

// fromUs is how each of our forward Mappings starts out.
const fromUs = " hops=0 ttl=16 via=.10"

var (
	sourceAdded = put(config.Pseudowire{Remote: low, ID: 1})
	sourceWaits = rig.Route(a).Then(sourceAdded)
	sourceUp    = sourceWaits.Then(rig.Answers(a, 1, 2))
)

func TestSourceAttempts(t *testing.T) {
	refuses := rig.Releases(a, pw.AIIUnreachable)
	refusedTwice := sourceWaits.Then(refuses, rig.Wait(firstRetry), refuses)
	run(t, []rig.Row{{
		Name:  "an attempt goes to every next hop",
		Start: rig.Route(a, b), Input: sourceAdded,
		End:  "source needs a path, down waiting at .7",
		Sent: "to .1 Mapping instance label=16" + fromUs + "; to .2 Mapping instance label=17" + fromUs,
	}, {
		Name:  "without a route of its own it waits for the kernel's",
		Input: sourceAdded,
		End:   "source needs a path, down waiting at .10, awaits the route to .7",
	}, {
		Name:  "it follows the kernel's route",
		Start: sourceAdded, Input: rig.KernelRoute(low, b),
		End:  "source needs a path, down waiting at .7",
		Sent: "to .2 Mapping instance label=16" + fromUs,
	}, {
		Name:  "without a next hop it says so",
		Start: sourceAdded, Input: rig.KernelRoute(low),
		End: "source needs a path, down no-route at .10",
	}, {
		Name:  "it confirms a reverse Mapping with a status",
		Start: sourceWaits, Input: rig.Answers(a, 1, 2),
		End:  "source, up, sends on 101",
		Sent: "to .1 Notification path (forwarding)",
	}, {
		Name:  "it waits for as long as the target retains the Mapping",
		Start: sourceWaits, Input: rig.Wait(time.Hour).Then(do((*tested).Refresh)),
		End: "source needs a path, down waiting at .7",
	}, {
		Name:  "a refusal is followed by a back-off",
		Start: sourceWaits, Input: refuses.Then(rig.Wait(firstRetry * 3 / 4)),
		End: "source needs a path, down no-route at .1",
	}, {
		Name:  "it tries again when the back-off ends",
		Start: sourceWaits.Then(refuses), Input: rig.Wait(firstRetry),
		End:  "source needs a path, down no-route at .1",
		Sent: "to .1 Mapping instance label=17" + fromUs,
	}, {
		Name:  "the second back-off is longer",
		Start: refusedTwice, Input: rig.Wait(firstRetry),
		End: "source needs a path, down no-route at .1",
	}, {
		Name:  "a retry hint ends the back-off",
		Start: refusedTwice, Input: do(func(u *tested) { u.Prompt(low) }).Then(rig.Wait(1)),
		End:  "source needs a path, down no-route at .1",
		Sent: "to .1 Mapping instance label=18" + fromUs,
	}, {
		Name:  "a retry hint for another target does not",
		Start: refusedTwice, Input: do(func(u *tested) { u.Prompt(high) }).Then(rig.Wait(1)),
		End: "source needs a path, down no-route at .1",
	}, {
		Name:  "a fault before the answer moves the attempt to another next hop",
		Start: sourceWaits.Then(rig.Route(a, b)), Input: rig.TunnelFails(a).Then(rig.Wait(firstRetry)),
		End:  "source needs a path, down waiting at .7",
		Sent: "to .1 Withdraw instance label=16; to .2 Mapping instance label=17" + fromUs,
	}, {
		Name:  "it refuses a path for which the bandwidth has gone",
		Start: rig.Route(a).Then(put(config.Pseudowire{Remote: low, ID: 1, Bandwidth: 6}), rig.Limit(a, 5)), Input: rig.Answers(a, 1, 2),
		End:  "source needs a path, down no-bandwidth at .10",
		Sent: "to .1 Withdraw instance label=16 (not enough bandwidth) at .10",
	}, {
		Name:  "a change of provisioning starts an attempt while the old path carries on",
		Start: sourceUp, Input: put(config.Pseudowire{Remote: low, ID: 1, TTL: 4}),
		End:  "source needs a path, up, sends on 101",
		Sent: "to .1 Mapping instance label=17 hops=0 ttl=4 via=.10",
	}, {
		Name:  "signal again starts an attempt while the old path carries on",
		Start: sourceUp, Input: rig.SignalsAgain(a),
		End:  "source needs a path, up, sends on 101",
		Sent: "to .1 Mapping instance label=17" + fromUs,
	}, {
		Name:  "an old path that the target does not release is closed",
		Start: sourceUp.Then(rig.SignalsAgain(a), rig.Answers(a, 2, 3)), Input: rig.Wait(answerTime),
		End:  "source, up, sends on 102",
		Sent: "to .1 Withdraw instance label=16",
	}})
}

func TestSourceControlWord(t *testing.T) {
	demands := func(m *pw.Mapping) { m.FEC.ControlWord = true }
	run(t, []rig.Row{{
		Name:  "a reverse Mapping may decline it",
		Start: sourceWaits, Input: rig.Answers(a, 1, 2, rig.NoControlWord),
		End:  "source, up, sends on 101, no control word",
		Sent: "to .1 Notification path (forwarding)",
	}, {
		Name:  "a reverse Mapping may not demand it",
		Start: rig.Route(a).Then(put(config.Pseudowire{Remote: low, ID: 1, ControlWord: config.Off})), Input: rig.Answers(a, 1, 2, demands),
		End:  "source, down control-word-mismatch at .7",
		Sent: "to .1 Notification path (forwarding)",
	}})
}

func TestSourceBackup(t *testing.T) {
	added := put(config.Pseudowire{Remote: low, ID: 1, Backup: config.DisjointBackup})
	onePath := rig.Route(a, b).Then(added, rig.Answers(a, 1, 2))
	protected := onePath.Then(rig.Answers(b, 2, 1))
	unprotected := onePath.Then(rig.Releases(b, pw.AIIUnreachable))
	run(t, []rig.Row{{
		Name:  "a second path stands by",
		Start: onePath, Input: rig.Answers(b, 2, 1),
		End:  "source, up, sends on 101",
		Sent: "to .2 Notification path (standby)",
	}, {
		Name:  "the first try for a backup excludes the primary's S-PEs",
		Start: unprotected, Input: rig.Wait(firstRetry),
		End:  "source needs a backup, up, sends on 101",
		Sent: "to .2 Mapping instance label=18" + fromUs + " exclude=.1",
	}, {
		Name:  "the second try excludes nothing",
		Start: unprotected.Then(rig.Wait(firstRetry), rig.Releases(b, pw.AIIUnreachable)), Input: rig.Wait(firstRetry),
		End:  "source needs a backup, up, sends on 101",
		Sent: "to .1 Mapping instance label=19" + fromUs + " exclude=; to .2 Mapping instance label=20" + fromUs + " exclude=",
	}, {
		Name:  "an attempt for a backup is not awaited for ever",
		Start: onePath, Input: rig.Wait(answerTime),
		End:  "source needs a backup, up, sends on 101",
		Sent: "to .2 Withdraw instance label=17; to .2 Mapping instance label=18" + fromUs + " exclude=.1",
	}, {
		Name:  "the target may be the one that wants a backup",
		Start: sourceWaits, Input: rig.Answers(a, 1, 2, rig.Flags(pw.BackupWanted)),
		End:  "source needs a backup, up, sends on 101",
		Sent: "to .1 Notification path (forwarding)",
	}, {
		Name:  "a fault moves us at once, and we ask the target to follow",
		Start: protected, Input: rig.TunnelFails(a),
		End:  "source needs a backup, up, sends on 201",
		Sent: "to .1 Notification path (PSN transmit fault, standby) at .10; to .2 Notification path (switchover requested)",
	}, {
		Name:  "the search for a new backup waits after a fail-over",
		Start: protected.Then(rig.Route(a, b, c), rig.TunnelFails(a), rig.Wait(backupDelay-1)), Input: rig.Wait(1),
		End:  "source needs a backup, up, sends on 201",
		Sent: "to .3 Mapping instance label=18" + fromUs + " exclude=.2",
	}, {
		Name:  "a fault of the far attachment circuit does not move us",
		Start: protected, Input: rig.Notifies(a, pw.ACFault),
		End: "source, down remote-fault at .7, sends on 101",
	}, {
		Name:  "a switchover only asks the target",
		Start: protected, Input: switchover,
		End:  "source, up, sends on 101",
		Sent: "to .2 Notification path (standby, switchover requested)",
	}, {
		Name:  "a higher priority moves us",
		Start: protected.Then(switchover), Input: rig.Notifies(b, 0, rig.Priority(3)),
		End:  "source, up, sends on 201",
		Sent: "to .1 Notification path (standby); to .2 Notification path (forwarding)",
	}})
}

func TestChangeOfRole(t *testing.T) {
	configured := rig.Maps(b, rig.Forward(low, self, b), rig.Flags(pw.RoleConfigured))
	run(t, []rig.Row{{
		Name:  "the higher address stays the source",
		Start: sourceWaits, Input: rig.Maps(b, rig.Forward(low, self, b)),
		End:  "source needs a path, down waiting at .7",
		Sent: "to .2 Release instance label=201 (not selected) at .10",
	}, {
		Name:  "an elected source yields to a configured one",
		Start: sourceWaits, Input: configured,
		End:  "target, down installing at .7",
		Sent: "to .1 Withdraw instance label=16",
	}, {
		Name:  "it is the source again when the other's last Mapping goes",
		Start: sourceWaits.Then(configured), Input: rig.Withdraws(b, 0),
		End:  "source needs a path, down waiting at .7",
		Sent: "to .2 Release instance label=201; to .1 Mapping instance label=17" + fromUs,
	}, {
		Name:  "of two configured sources the lower yields",
		Start: rig.Route(a).Then(put(config.Pseudowire{Remote: high, ID: 1, Role: config.Active})), Input: arrives(b, rig.Flags(pw.RoleConfigured)),
		End:  "target, down installing at .20",
		Sent: "to .1 Withdraw instance label=16",
	}, {
		Name:  "the operator makes a source passive",
		Start: sourceUp, Input: put(config.Pseudowire{Remote: low, ID: 1, Role: config.Passive}),
		End:  "target, down waiting at .7",
		Sent: "to .1 Withdraw instance label=16",
	}, {
		Name:  "the operator makes a target active",
		Start: targetUp.Then(rig.Route(b)), Input: put(config.Pseudowire{Remote: high, ID: 1, Role: config.Active}),
		End:  "source needs a path, down waiting at .20",
		Sent: "to .1 Release instance label=101 (unknown target attachment identifier) at .10; to .2 Mapping instance label=17" + fromUs,
	}})
}
