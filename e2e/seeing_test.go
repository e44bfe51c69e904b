package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

const manyRows = 100_000

// TestSeeingManyRows also logs how long each view takes.
func TestSeeingManyRows(t *testing.T) {
	l := newLab(t)
	pe, west, east := l.PE("s", lab.ID(2), lab.West), lab.ID(1), lab.ID(3)
	monitored(pe)
	pe.Start()
	document := config.Document{Peers: []config.Peer{{Address: west}, {Address: east}, {Address: lab.ID(4)}}}
	for id := range pw.ID(manyRows) {
		document.Switches = append(document.Switches, config.Switch{
			Name: fmt.Sprintf("x%06d", id), Segments: config.Segments{{Peer: west, ID: id + 1}, {Peer: east, ID: id + 1}}, Disabled: id != 77_777,
		})
	}
	document.Switches[55].Segments[1].Peer = lab.ID(4)
	_, err := pe.API.Edit(t.Context(), config.Edit{Put: document})
	l.Must(err)

	timed := func(what string, f func()) {
		start := time.Now()
		f()
		t.Logf("%s: %v", what, time.Since(start).Round(time.Millisecond))
	}
	listed := func(flags ...any) (names []string) {
		var rows []report.Switch
		timed(fmt.Sprint("switch list ", flags), func() { pe.JSON(&rows, append([]any{"switch list"}, flags...)...) })
		for _, x := range rows {
			names = append(names, x.Name)
		}
		return names
	}
	equal(t, "those down", listed("--state down"), []string{"x077777"})
	equal(t, "those with one peer", listed("--peer", lab.ID(4)), []string{"x000055"})
	timed("switch list", func() { equal(t, "lines", strings.Count(pe.Run("switch list"), "\n"), 1+manyRows) })
	timed("a scrape", func() { waitMetric(l, []*lab.PE{pe}, "/metrics", manyRows, "mspw_switches") })
	timed("the page's data", func() {
		if _, body := fetch(l, pe, "/page.json?q=x0"); len(body) > 64<<10 {
			t.Errorf("the page's data is %d bytes", len(body))
		}
	})

	b := newBrowser(t, l, pe)
	b.open(monitorURL)
	b.waitFor("#switches .range", "1–20 of 100,000")
	b.waitFor("#switches .row:nth-child(-n+2) .name", "x077777", "x000000")
	b.screenshot("many")
	b.click("#switches nav :last-child")
	b.waitFor("#switches .row:first-child .name", "x000019")
	b.filter("x099998")
	b.waitFor("#switches .name", "x099998")
	equal(t, "the browser's errors", b.errors, nil)
}

func TestEvents(t *testing.T) {
	n := newLab(t).Pair(lab.Direct)
	working(n)
	stream, err := os.Create(filepath.Join(n.Dir, "events"))
	n.Must(err)
	defer stream.Close()
	follow := exec.Command(binary, "--socket", n.U1.Socket, "events")
	follow.Stdout = stream
	n.Must(n.U1.Namespace.Start(follow))
	defer func() { _, _ = follow.Process.Kill(), follow.Wait() }()
	told := func(parts ...string) error {
		text, err := os.ReadFile(stream.Name())
		if err == nil && slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(string(text), part) }) {
			return fmt.Errorf("it has printed:\n%s", text)
		}
		return err
	}
	flap := func() {
		n.U1.Run("pw disable acme")
		n.U1.Run("pw enable acme")
		n.WaitUp("acme")
	}
	n.Wait("mspw events to follow", func() error { flap(); return told("pseudowire acme disabled", "pseudowire acme up") })

	// A pseudowire keeps its last few events, with their reasons.
	for range 4 {
		flap()
	}
	n.CE1.Unplug()
	kept := n.U1.WaitDown("acme", report.AttachmentDown).Events
	equal(t, "events kept", len(kept), 8)
	equal(t, "the last one", kept[len(kept)-1].Cause, report.AttachmentDown)
	n.Wait("the reason", func() error { return told("pseudowire acme down: the attachment circuit is down") })
	n.CE1.Plug()

	// Thousands of changes at once are a few lines in the log.
	const many = 3000
	before := n.U1.Log()
	for u, port := range map[*lab.PE]string{n.U1: n.CE1.Name, n.U2: n.CE2.Name} {
		edit := config.Edit{Delete: config.Names{Pseudowires: []string{"acme"}}}
		for id := range pw.ID(many) {
			edit.Put.Pseudowires = append(edit.Put.Pseudowires, config.Pseudowire{
				Name: fmt.Sprint("pw", id), Interface: port, VLAN: pw.VLAN(id + 1), Signaling: config.PWid, Remote: n.Far(u).ID, ID: id + 100,
			})
		}
		_, err := u.API.Edit(t.Context(), edit)
		n.Must(err)
	}
	n.U1.WaitStatus("all up", func(s report.Status) bool { return s.Pseudowires.Up == many })
	n.U2.Stop()
	n.U1.WaitPeer(n.U2.ID, "down", func(p report.Peer) bool { return p.State == report.Down })
	n.Wait("the peer's event", func() error { return told(fmt.Sprint("peer ", n.U2.ID, " down")) })
	n.Wait("a summary in the log", func() error {
		if log := strings.TrimPrefix(n.U1.Log(), before); !strings.Contains(log, "more changes of state") || strings.Count(log, "\n") > many/10 {
			return fmt.Errorf("the log has:\n%s", log)
		}
		return nil
	})
}
