package oam

import (
	"fmt"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pe"
	"github.com/mspw/mspw/internal/pw"
)

// run lets time pass, and returns what was sent with the peer's label for ours, as "seconds: status/refresh".
func (r *rig) run(t *testing.T, label pw.Label, span time.Duration) (log []string) {
	t.Helper()
	start := r.now
	for {
		r.settle()
		for _, p := range r.sent {
			if m := parse[*Status](t, p.Payload); p.Label == theirOf+label {
				log = append(log, fmt.Sprintf("%.0f: %s%d/%.0f", (r.now-start).Seconds(), map[bool]string{true: "ack "}[m.ack], m.status, m.refresh.Seconds()))
				equal(t, "TTL and GAL", fmt.Sprint(p.TTL, p.GAL), fmt.Sprint(1, label == offLabel))
			}
		}
		r.sent = nil
		if r.statics.Deadline() > start+span {
			r.now = start + span
			return log
		}
		r.tick()
	}
}

func (r *rig) hear(label pw.Label, m Status) { r.receive(m, Arrival{Label: label, TTL: 1}) }

func (r *rig) receive(m Status, at Arrival) { r.step(pe.Messages(r.statics.Receive(&m, at, r.now))) }

func (r *rig) setPort(fault string) {
	r.step(pe.Interfaces{"eth1": {MTU: 1500, Fault: fault}})
}

func TestStatusIsRepeatedUntilAcknowledged(t *testing.T) {
	r := newRig(t)
	equal(t, "at first", r.run(t, offLabel, time.Hour), []string{"0: 0/10", "1: 0/10", "2: 0/10"})
	r.setPort("no carrier")
	equal(t, "a fault", r.run(t, offLabel, 25*time.Second), []string{"0: 6/10", "1: 6/10", "2: 6/10", "12: 6/10", "22: 6/10"})
	r.hear(offLabel, Status{status: pw.ACFault, refresh: time.Minute, ack: true})
	equal(t, "the refresh that the peer asks for", r.run(t, offLabel, 20*time.Second), []string{"10: 6/60", "20: 6/60"})
	r.hear(offLabel, Status{status: pw.ACFault, refresh: time.Minute, ack: true})
	equal(t, "once it has that timer", r.run(t, offLabel, time.Minute), []string{"60: 6/60"})
	r.hear(offLabel, Status{status: pw.ACFault, refresh: time.Minute, ack: true})
	r.setPort("")
	equal(t, "clearing a fault that the peer holds", r.run(t, offLabel, 15*time.Second), []string{"0: 0/10", "1: 0/10", "2: 0/10", "12: 0/10"})
	r.hear(offLabel, Status{ack: true})
	equal(t, "once that is acknowledged", r.run(t, offLabel, time.Hour), nil)
	equal(t, "segments that are kept track of", len(r.statics.all), 0)
}

func TestStatusCrossesASwitchAndExpires(t *testing.T) {
	r := newRig(t)
	r.run(t, 0, time.Minute)
	r.hear(fromEast, Status{status: pw.ACFault, refresh: 20 * time.Second})
	equal(t, "to the sender", r.run(t, fromEast, 0), []string{"0: ack 6/600"})
	equal(t, "onwards", r.run(t, fromWest, time.Second), []string{"1: 6/10"})
	r.hear(fromWest, Status{status: pw.ACFault, refresh: longRefresh, ack: true})
	r.hear(fromEast, Status{status: pw.ACFault, refresh: 20 * time.Second})
	equal(t, "the refresh onwards", r.run(t, fromWest, 10*time.Second), []string{"10: 6/600"})
	r.hear(fromWest, Status{status: pw.ACFault, refresh: longRefresh, ack: true})
	equal(t, "3.5 periods after the sender's last", r.run(t, fromWest, time.Minute), []string{"60: 0/10"})

	r.hear(fromEast, Status{status: pw.NotForwarding})
	r.run(t, 0, time.Hour)
	equal(t, "a status with no refresh timer", r.remoteStatus(fromEast), pw.NotForwarding)
	r.receive(Status{}, Arrival{Label: fromEast, From: west})
	equal(t, "after another peer's word", r.remoteStatus(fromEast), pw.NotForwarding)
}

func TestStatusIsSettledAfterARestart(t *testing.T) {
	r := newRig(t)
	r.hear(onLabel, Status{status: pw.ACFault, refresh: longRefresh})
	r.run(t, 0, time.Minute)
	r.restart()
	equal(t, "what is said", r.run(t, onLabel, time.Second/2), []string{"0: ack 6/600", "0: 0/10"})
	r.run(t, 0, lifetime(longRefresh))
	equal(t, "a stored fault that is not refreshed", r.remoteStatus(onLabel), 0)

	r.hear(onLabel, Status{status: pw.NotForwarding, ack: true})
	equal(t, "to a peer that holds an old status", r.run(t, onLabel, 0), []string{"0: 0/10"})
}

func TestDeletedSegmentFallsSilent(t *testing.T) {
	r := newRig(t)
	r.setPort("no carrier")
	r.run(t, 0, time.Minute)
	must(t, r.step(pe.Edit{Delete: config.Names{Pseudowires: []string{"on", "off"}}}).Err)
	equal(t, "sent", r.run(t, onLabel, time.Hour), nil)
	equal(t, "segments that are kept track of", len(r.statics.all), 0)
}

func TestStatusesArePaced(t *testing.T) {
	var many []config.Pseudowire
	for i := range pw.Label(2000) {
		many = append(many, staticPseudowire(fmt.Sprint("pw", i), 2000+i))
	}
	r := newRig(t, many...)
	for r.statics.Deadline() < time.Second {
		r.tick()
	}
	if n := len(r.sent); n < 800 || n > 800+sendBurst {
		t.Errorf("%d were sent in the first second, want 800 and a burst", n)
	}
}
