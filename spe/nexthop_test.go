package spe

import (
	"testing"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/rig"
)

func TestRoutedNextHops(t *testing.T) {
	twoWays := rig.AIIRoute(b, c)
	zeroAGI := func(m *pw.Mapping) {
		m.FEC.AI = pw.NewAI(pw.NewIdentifier(1, make([]byte, 8)), rig.AII(high), rig.AII(low))
	}
	sentToB := routedOnwards.Then(twoWays)
	run(t, []rig.Row{{
		Name:  "a next hop that refuses is left for another",
		Start: sentToB, Input: rig.Releases(b, pw.AIIUnreachable),
		End:  "forwarded, down waiting at .3, 17>101",
		Sent: "to .3 Mapping " + there + " label=17",
	}, {
		Name:  "when all have refused, the most telling reason goes back",
		Start: sentToB.Then(rig.Releases(b, pw.NoBandwidth)), Input: rig.Releases(c, pw.AIIUnreachable),
		End:  "none",
		Sent: "to .1 Release " + there + " label=101 (not enough bandwidth) at .2",
	}, {
		Name:  "a failed tunnel is left for another next hop",
		Start: routedUp.Then(twoWays), Input: rig.TunnelFails(b),
		End: "forwarded, down waiting at .3, 18>101",
		Sent: "to .2 Withdraw " + there + " label=16; to .2 Release " + back + " label=201; " +
			"to .1 Withdraw " + back + " label=17; to .3 Mapping " + there + " label=18",
	}, {
		Name:  "a fault that may be from VCCV BFD moves nothing",
		Start: routedUp.Then(twoWays), Input: rig.Notifies(b, pw.PSNReceiveFault),
		End:  "confirmed, down remote-fault at .2, 17>201, 16>101",
		Sent: "to .1 Notification " + back + " (PSN receive fault)",
	}, {
		Name:  "a next hop that stays silent is left for another",
		Start: sentToB, Input: rig.Wait(firstSilence),
		End:  "forwarded, down waiting at .3, 17>101",
		Sent: "to .2 Withdraw " + there + " label=16; to .3 Mapping " + there + " label=17",
	}, {
		Name:  "and gets another turn later",
		Start: sentToB.Then(rig.Wait(firstSilence + laterSilence - 1)), Input: rig.Wait(1),
		End:  "forwarded, down waiting at .2, 18>101",
		Sent: "to .3 Withdraw " + there + " label=17; to .2 Mapping " + there + " label=18",
	}, {
		Name:  "a router that answers with an AGI of zeros gets our Mapping in that form",
		Start: isRouter(b).Then(routedOnwards), Input: rig.Maps(b, rig.Generalized(high, low), zeroAGI),
		End:  "confirmed, up, 17>201, 18>101",
		Sent: "to .1 Mapping " + back + " label=17; to .2 Withdraw " + there + " label=16; to .2 Mapping agi=0:0 " + there + " label=18",
	}, {
		Name:  "a new route does not move one that works",
		Start: routedUp, Input: rig.AIIRoute(c).Then(rerouted, rig.Wait(time.Second)),
		End: "confirmed, up, 17>201, 16>101",
	}, {
		Name:  "without a tunnel back, resources are unavailable",
		Start: aiiRoute.Then(rig.TunnelFails(a)), Input: aiiArrives,
		End:  "none",
		Sent: "to .1 Release " + there + " label=101 (resources unavailable) at .10",
	}, {
		Name:  "without a tunnel onwards, too",
		Start: aiiRoute.Then(rig.TunnelFails(b)), Input: aiiArrives,
		End:  "none",
		Sent: "to .1 Release " + there + " label=101 (resources unavailable) at .10",
	}, {
		Name:  "a router's retained Mapping goes on once there is a next hop",
		Start: isRouter(a).Then(aiiArrives, rig.KernelRoute(high)), Input: rig.KernelRoute(high, b).Then(rerouted, rig.Wait(time.Second)),
		End:  "forwarded, down waiting at .2, 16>101",
		Sent: "to .2 Mapping " + there + " label=16",
	}})
}

// The records of the first release have no reservation for a switch, and its frames must not stop for that.
func TestASwitchThatWorksIsBookedBeyondTheLimit(t *testing.T) {
	up := switchAdded.Then(rig.Maps(a, rig.PWid(1), rig.Bandwidth(80, 80)), rig.Maps(b, rig.PWid(2)))
	forgets := do(func(p *SPE) { p.byName["x"].cancelReservations() })
	reserved := func(r *rig.Rig) {
		r.Table.SetPeer(config.Peer{Address: b, Bandwidth: 50})
		r.Role.(tested).byName["x"].Run()
		if got := r.Table.Peer(b).Reserved(); got != 80 {
			t.Errorf("reserved %v, want 80", got)
		}
	}
	run(t, []rig.Row{{Name: "it stays up", Start: up.Then(forgets), Input: reserved, End: "up, 17>201, 16>101"}})
}
