package node

import (
	"log/slog"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mspw/mspw/internal/report"
)

func changed(n int, kind string, state report.State) []report.Event {
	return slices.Repeat([]report.Event{{Kind: kind, Name: "x", Condition: report.Condition{State: state}}}, n)
}

func TestTheLogCountsAMassOfChanges(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log strings.Builder
		e := newEvents(slog.New(slog.NewTextHandler(&log, nil)))
		e.publish(changed(logBurst+900, "pseudowire", report.Down)...)
		e.publish(changed(7, "pseudowire", report.Disabled)...)
		e.publish(changed(1, "peer", report.Down)...)
		time.Sleep(2 * time.Second)
		e.publish(changed(1, "pseudowire", report.Up)...)
		for text, want := range map[string]int{
			`level=WARN msg="pseudowire is down"`:   logBurst,
			`level=WARN msg="peer is down"`:         1,
			"kind=pseudowire disabled=7 down=900\n": 1,
			`level=INFO msg="pseudowire is up"`:     1,
			"\n":                                    logBurst + 3,
		} {
			if got := strings.Count(log.String(), text); got != want {
				t.Errorf("%q comes %d times, want %d, in:\n%s", text, got, want, &log)
			}
		}
	})
}

func TestTheLogWarnsOfWhatIsUpWithACause(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log strings.Builder
		e := newEvents(slog.New(slog.NewTextHandler(&log, nil)))
		up := func(name, protection string, cause report.Cause, reason string) report.Event {
			return report.Event{Kind: "pseudowire", Name: name, Protection: protection, Condition: report.Condition{State: report.Up, Cause: cause, Reason: reason}}
		}
		lost, small := up("lost", report.Unprotected, "", "lost its backup"), up("small", "", report.SmallMTU, "too small")
		e.publish(lost, small, up("new", report.Unprotected, "", ""), up("gained", report.Protected, "", "has a backup"))
		e.publish(changed(logBurst, "pseudowire", report.Up)...)
		e.publish(lost, lost, small)
		time.Sleep(2 * time.Second)
		synctest.Wait()
		for _, text := range []string{
			`level=WARN msg="pseudowire is up" name=lost protection=unprotected`,
			`level=WARN msg="pseudowire is up" name=small cause=small-mtu`,
			`level=INFO msg="pseudowire is up" name=new protection=unprotected`,
			`level=INFO msg="pseudowire is up" name=gained protection=protected`,
			`level=WARN msg="more changes of state in the last second" kind=pseudowire small-mtu=1 unprotected=2 up=7`,
		} {
			if !strings.Contains(log.String(), text) {
				t.Errorf("no %s in:\n%s", text, &log)
			}
		}
	})
}

func TestASlowReaderLearnsWhatItMissed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		e := newEvents(slog.New(slog.DiscardHandler))
		stream := e.follow(t.Context())
		e.publish(changed(subscriberQueue+5, "switch", report.Up)...)
		read := 0
		for event := range stream { // synctest fails the test if this waits for ever
			if event.Kind == "summary" {
				if read != subscriberQueue || !strings.HasPrefix(event.Reason, "5 events") {
					t.Errorf("after %d events: %s", read, event.Reason)
				}
				break
			}
			read++
		}
	})
}
