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
