package segment

import (
	"testing"
	"time"

	"github.com/mspw/mspw/internal/pw"
)

// The tests in this file show statements of docs/conformance.md.

func TestWhoGetsAnEndOfLIB(t *testing.T) {
	const for128, for129 = "Notification every FEC 128 of type any (End-of-LIB)", "Notification every FEC 129 of type any (End-of-LIB)"
	for name, c := range map[string]struct {
		capabilities pw.Capabilities
		hasFEC129    bool
		sent         string
	}{
		"a peer without the capability": {pw.Capabilities{Restart: graceful}, true, ""},
		"a peer such as FRR":            {pw.Capabilities{EndOfLIB: true}, false, for128},
		"a peer with graceful restart":  {pw.Capabilities{EndOfLIB: true, Restart: graceful}, false, for128 + ", " + for129},
		"a peer with a FEC 129 segment": {pw.Capabilities{EndOfLIB: true}, true, for128 + ", " + for129},
	} {
		t.Run(name, func(t *testing.T) {
			b := newRig(t)
			if c.hasFEC129 {
				b.Open(&b.owner.Owner, Key{Peer: neighbour, Form: pw.Generalized, AI: pw.NewAI("", "\x01\x01a", "\x01\x01b")})
			}
			b.prepare("shutdown")
			b.SessionUp(neighbour, c.capabilities)
			b.commit()
			b.expectSent("with the session", c.sent)
		})
	}
}

func TestAShortRecoveryTimeCountsAsTenSeconds(t *testing.T) {
	b := newRig(t)
	b.prepare("Mapping, session down")
	b.sessionUp(pw.Restart{Capable: true, Reconnect: time.Minute, Recovery: time.Second})
	for _, step := range []struct {
		wait string
		want RemoteState
	}{{"9.9s", Stale}, {"100ms", None}} {
		b.play(step.wait)
		if got := b.s.RemoteState(); got != step.want {
			t.Errorf("after a further %s the peer's Mapping is %v, want %v", step.wait, got, step.want)
		}
	}
}

func TestAnUnreleasedLabelRestsForTwoRestartTimes(t *testing.T) {
	for restart, rest := range map[time.Duration]time.Duration{45 * time.Second: 90 * time.Second, time.Second: time.Minute} {
		only := New(Config{RouterID: self, Labels: pw.LabelRange{Lo: 16, Hi: 16}, GracefulRestart: restart}, nil).labels
		only.Withdraw(only.Allocate(new(Segment), neighbour, 0), neighbour, 0)
		early := only.Allocate(new(Segment), neighbour, rest-1)
		late := only.Allocate(new(Segment), neighbour, rest+5*time.Second)
		if early != 0 || late != 16 {
			t.Errorf("with %v, got label %d just before %v and label %d after", restart, early, rest, late)
		}
	}
}

func TestWildcardReleasesAreAccepted(t *testing.T) {
	for wildcard, want := range map[pw.FEC]LocalState{
		{Form: pw.Wildcard}: ReleasedByPeer,
		{Form: pw.PWid, Scope: pw.ByGroup, Type: pw.Ethernet}:           ReleasedByPeer,
		{Form: pw.PWid, Scope: pw.ByType, Type: pw.AnyType}:             ReleasedByPeer,
		{Form: pw.PWid, Scope: pw.ByGroup, Type: pw.Ethernet, Group: 9}: Advertised,
	} {
		b := newRig(t)
		b.prepare("we advertise")
		b.receive(pw.KindRelease, wildcard, 0)
		if got := b.s.LocalState(); got != want {
			t.Errorf("after a Release of %v our Mapping is %v, want %v", wildcard, got, want)
		}
	}
}
