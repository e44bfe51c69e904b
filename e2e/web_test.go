package e2e

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/lab/baddisk"
	"github.com/mspw/mspw/internal/lab/inspect"
	"github.com/mspw/mspw/internal/report"
)

const (
	monitorAddress = "127.0.0.1:9646" // on each machine's own loopback
	monitorURL     = "http://" + monitorAddress
)

func monitored(pes ...*lab.PE) {
	for _, pe := range pes {
		pe.Flags = append(pe.Flags, "--http", monitorAddress)
	}
}

// fetch asks a machine's monitoring port.
func fetch(l *lab.Lab, pe *lab.PE, path string) (status int, body string) {
	client := http.Client{Timeout: lab.Patience, Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext: func(_ context.Context, network, address string) (conn net.Conn, _ error) {
			err := pe.Do(func() (err error) { conn, err = net.Dial(network, address); return err })
			return conn, err
		},
	}}
	response, err := client.Get(monitorURL + path)
	l.Must(err)
	defer response.Body.Close()
	data, err := io.ReadAll(response.Body)
	l.Must(err)
	return response.StatusCode, string(data)
}

// sumOf adds up the series of a metric that have each of the labels, written as `name="value"`.
func sumOf(scrape, metric string, labels ...string) (sum float64, series int) {
	for line := range strings.Lines(scrape) {
		if strings.HasPrefix(line, metric+"{") && !slices.ContainsFunc(labels, func(l string) bool { return !strings.Contains(line, l) }) {
			value, _ := strconv.ParseFloat(strings.TrimSpace(line[strings.LastIndex(line, " "):]), 64)
			sum, series = sum+value, series+1
		}
	}
	return sum, series
}

// waitMetric waits until a metric exists and, over the machines, adds up to want.
func waitMetric(l *lab.Lab, pes []*lab.PE, path string, want float64, metric string, labels ...string) {
	l.Wait(fmt.Sprint(metric, labels, " to be ", want), func() error {
		all := ""
		for _, pe := range pes {
			_, scrape := fetch(l, pe, path)
			all += scrape
		}
		if sum, series := sumOf(all, metric, labels...); sum != want || series == 0 {
			return fmt.Errorf("its %d series add up to %v", series, sum)
		}
		return nil
	})
}

func waitAnswer(l *lab.Lab, pe *lab.PE, path string, status int, text string) {
	l.Wait(fmt.Sprint(pe.Name, path, " to answer ", status, " ", text), func() error {
		if got, body := fetch(l, pe, path); got != status || !strings.Contains(body, text) {
			return fmt.Errorf("it answers %d %s", got, body)
		}
		return nil
	})
}

func TestMetrics(t *testing.T) {
	n := newLab(t).Line(lab.Direct)
	u1, s1 := n.U1, n.S[0]
	monitored(u1, s1)
	const password = "open-sesame"
	key := n.File("the-md5-key", password)
	n.Up(bfd, "--bandwidth 1G --password-file", key).Add("acme", "--id 42 --bandwidth 80M")
	carries(n, "acme")
	is := func(pe *lab.PE, want float64, metric string, labels ...string) {
		path := "/metrics"
		if strings.HasPrefix(metric, "mspw_pseudowire_") {
			path += "/pseudowires"
		}
		waitMetric(n.Lab, []*lab.PE{pe}, path, want, metric, labels...)
	}
	toS1 := fmt.Sprintf(`peer="%v"`, s1.ID)
	is(u1, 1, "mspw_pseudowires", `state="up"`, fmt.Sprintf(`router_id="%v"`, u1.ID))
	is(u1, 1, "mspw_ldp_session_up", toS1)
	is(u1, 1, "mspw_bfd_session_up", toS1)
	is(u1, 10e6, "mspw_peer_reserved_bytes_per_second", toS1)
	is(u1, 125e6, "mspw_peer_capacity_bytes_per_second", toS1)
	is(s1, 1, "mspw_switches", `state="up"`)
	is(s1, 2, "mspw_labels_used")

	// Frames count on the pseudowire, and a label that was never given counts as a drop.
	_, scrape := fetch(n.Lab, u1, "/metrics/pseudowires")
	if sent, _ := sumOf(scrape, "mspw_pseudowire_sent_bytes_total", `name="acme"`); sent < 1500 {
		t.Errorf("%v bytes are counted after a full ping", sent)
	}
	label, link := s1.Labels().Hi, n.Link(u1, s1)
	for used := slices.Concat(inspect.Bindings(s1), inspect.EchoLabels(s1)); slices.Contains(used, label); {
		label--
	}
	u1.Send(link.Interface(u1), lab.Frame{
		Destination: s1.Interface(link.Interface(s1)).HardwareAddr, Source: u1.Interface(link.Interface(u1)).HardwareAddr, Type: 0x8847,
		Payload: append([]byte{byte(label >> 12), byte(label >> 4), byte(label<<4) | 1, 64}, make([]byte, 64)...),
	}.Bytes())
	is(s1, 1, "mspw_dataplane_dropped_packets_total", `reason="unknown_label"`)

	for _, path := range []string{"/metrics", "/metrics/pseudowires", "/page.json"} {
		status, body := fetch(n.Lab, u1, path)
		equal(t, path, status, http.StatusOK)
		if strings.Contains(body, password) || strings.Contains(body, key) {
			t.Errorf("%s tells of the password:\n%s", path, body)
		}
		if path == "/page.json" {
			continue
		}
		equal(t, "whether "+path+" names the pseudowire", strings.Contains(body, "acme"), path != "/metrics")
		if problems, err := promlint.New(strings.NewReader(body)).Lint(); err != nil || len(problems) > 0 {
			t.Errorf("%s: %v %v", path, problems, err)
		}
	}

	s1.Kill()
	is(u1, 0, "mspw_peer_up", toS1)
	is(u1, 0, "mspw_bfd_session_up", toS1)
	is(u1, 1, "mspw_ldp_session_flaps_total", toS1)
	is(u1, 1, "mspw_pseudowires_down", `cause="peer-down"`)
	is(u1, 1, "mspw_pseudowire_fault", `name="acme"`, fmt.Sprintf(`at="%v"`, s1.ID))

	// The port is closed unless it is asked for, and one that cannot be opened stops the start.
	equal(t, "u2's other ports", n.U2.Output("ss", "-Hltn", "sport", "!=", "646"), "")
	second := append(u1.RunArgs(), "--socket", u1.Socket+"2")
	refuses(t, "a port in use", u1.Exec(binary, second...), 1, "--http", monitorAddress, "in use")
	refuses(t, "no port", u1.Exec(binary, append(second, "--http", "127.0.0.1")...), 2, "--http", monitorAddress)
}

func TestHealthFollowsTheDisk(t *testing.T) {
	l := newLab(t)
	pe := l.PE("pe", lab.ID(1), lab.West)
	disk := baddisk.New(pe)
	monitored(pe)
	pe.Start()
	waitAnswer(l, pe, "/healthz", http.StatusOK, "ok")
	disk.Fill()
	for i := 0; pe.Try("apply -f", l.File("routes.yaml", manyRoutes(i))).Status == 0; i++ {
		if i == 100 {
			t.Fatal("the full disk takes every write")
		}
	}
	waitAnswer(l, pe, "/healthz", http.StatusServiceUnavailable, "space")
	waitAnswer(l, pe, "/readyz", http.StatusServiceUnavailable, "space")
	waitMetric(l, []*lab.PE{pe}, "/metrics", 0, "mspw_ready")
	disk.Free()
	waitAnswer(l, pe, "/healthz", http.StatusOK, "ok")
	waitAnswer(l, pe, "/readyz", http.StatusOK, "ok")
}

func manyRoutes(round int) string {
	document := "peers: [{address: 198.51.100.2}]\nroutes:\n"
	for i := range 500 {
		document += fmt.Sprintf("  - {to: \"%d:198.51.100.0/24\", via: [198.51.100.2]}\n", 1+500*round+i)
	}
	return document
}

func TestMonitoringACluster(t *testing.T) {
	c := newClusterChain(t, newLab(t), deployment{edge: true})
	monitored(c.cluster...)
	c.up()
	countedOnce := func(ms machines) {
		waitMetric(c.Lab, ms, "/metrics", float64(len(kinds)), "mspw_pseudowires", `state="up"`)
		waitMetric(c.Lab, ms, "/metrics/pseudowires", float64(len(kinds)), "mspw_pseudowire_up")
		waitMetric(c.Lab, ms, "/metrics", 1, "mspw_peer_up")
		waitMetric(c.Lab, ms, "/metrics", 1, "mspw_cluster_role", `role="leader"`)
		waitMetric(c.Lab, ms, "/metrics", float64(len(ms)), "mspw_cluster_member_alive")
		waitMetric(c.Lab, ms, "/metrics", float64(len(ms)), "mspw_ready")
	}
	countedOnce(c.cluster)

	// A follower's page has the leader's view, which alone knows the sessions.
	first := c.leader(c.cluster)
	rest := c.cluster.without(first)
	b := newBrowser(t, c.Lab, rest[0])
	b.open(monitorURL)
	b.waitFor("#member", "AS 65001 · follower · "+dataplane+" data plane")
	b.waitFor("#pseudowires button.name", "aii", "aii-switched", "ms-pw", "ms-pw-129", "pwid", "static")
	b.waitFor("#peers .badge", "up")
	b.waitFor("#members .badge", "alive", "alive", "alive")
	b.screenshot("follower")

	first.Kill()
	countedOnce(rest)
	b.waitFor("#members tr:has(.down) .name", first.Name)

	// Without a quorum the member is healthy but not ready, and its page says that it is stale.
	rest[1].Kill()
	waitAnswer(c.Lab, rest[0], "/readyz", http.StatusServiceUnavailable, "no leader")
	waitAnswer(c.Lab, rest[0], "/healthz", http.StatusOK, "ok")
	b.waitFor("#live", "stale")
	mentions(t, b.text("#pseudowires button.name"), "static")
	b.screenshot("stale")
	equal(t, "events with no leader", rest[0].Pseudowire("static").Events, nil)
	_, scrape := fetch(c.Lab, rest[0], "/metrics")
	if _, series := sumOf(scrape, "mspw_pseudowires"); series != 0 {
		t.Errorf("a member with no leader speaks for the PE:\n%s", scrape)
	}

	rest[0].Kill()
	b.waitFor("#live", "lost")
	c.Start()
	b.waitFor("#live", "live")
}

func TestStatusPage(t *testing.T) {
	n := newLab(t).TwoAS(lab.Direct)
	monitored(n.PEs()...)
	n.U1.Flags = append(n.U1.Flags, "--member-name", n.U1.Name)
	protected(n, bfd+" --bandwidth 10G", "--vlan 10 --bandwidth 1G")
	describe := func(pe *lab.PE, object, text string) {
		pe.Output(binary, slices.Concat([]string{"--socket", pe.Socket}, strings.Fields(object), []string{"--description", text})...)
	}
	describe(n.U1, "pw set acme", "Head office to data centre")
	describe(n.U1, fmt.Sprint("peer set ", n.S[0].ID), "Border router 1")
	describe(n.U1, fmt.Sprint("peer set ", n.S[1].ID), "Border router 2")
	n.U2.WaitPseudowire("acme", "described", func(p report.Pseudowire) bool { return p.Remote.Description != "" })
	primary, backup := n.WaitProtected("acme")
	b := newBrowser(t, n.Lab, n.U1)
	b.open(monitorURL)
	row := func(name string) string { return fmt.Sprintf("[data-name=%q] ", name) }
	b.waitFor(row("acme")+".lane.active .node text", primary.Hops[0], primary.Hops[1])
	b.waitFor(row("acme")+".lane.standby .node text", backup.Hops[0], backup.Hops[1])
	b.waitFor(".node.fault text")

	// Faults come first, whatever their names.
	n.Add("bank", "--id 43 --vlan 20 --bandwidth 200M")
	n.WaitUp("bank")
	n.AddEnd(n.U1, "school", "--id 44 --vlan 30 --mtu 1500")
	n.AddEnd(n.U2, "school", "--id 44 --vlan 30 --mtu 1400")
	b.waitFor("#pseudowires button.name", "school", "acme", "bank")

	// With no reload, the page shows the move to the backup, and marks the PE that has lost its next hop.
	lost := n.ByID(primary.Hops[1])
	lost.Isolate()
	b.waitFor(row("acme")+".lane.active .node text", backup.Hops[0], backup.Hops[1])
	b.waitFor(row("acme")+".node.fault text", primary.Hops[0])
	b.screenshot("status-page")
	lost.Reconnect()
	b.waitFor(row("acme") + ".node.fault text")
	_, backup = n.WaitProtected("acme")

	b.waitFor(row("school")+".node.fault text", n.U2.ID)
	b.waitFor("#faults button", fmt.Sprint("1 mtu-mismatch at ", n.U2.ID))
	b.click("#faults button")
	b.waitFor("#pseudowires button.name", "school")
	b.click(row("school") + "button.name")
	mentions(t, b.text(row("school")+".details"), "1500", "1400", "MTU mismatch")
	b.screenshot("details")
	b.resize(400, 800)
	b.call("Emulation.setEmulatedMedia", devtools{"features": []devtools{{"name": "prefers-color-scheme", "value": "dark"}}}, nil)
	equal(t, "the page's width on a phone", b.eval("document.documentElement.scrollWidth"), "400")
	b.screenshot("phone")
	b.filter("HEAD office")
	b.waitFor("#pseudowires button.name", "acme")

	// What an operator or the far end wrote stays text.
	const name, markup = `<b>&amp;"'`, `</bdi><img src=x onerror=alert(1)><script>alert(2)</script>`
	n.Add(name, "--id 45 --vlan 40")
	describe(n.U2, "pw set "+name, markup)
	describe(n.U1, fmt.Sprint("peer set ", n.S[0].ID), markup+"\u202e\x1b")
	b.filter("<")
	b.waitFor("#pseudowires button.name", name)
	b.waitFor("#peers td:first-child .note", markup+"\ufffd\ufffd")
	b.click("#pseudowires button.name")
	b.waitFor(".details bdi", markup)
	equal(t, "elements made from text", b.eval("document.querySelectorAll('main img, main script, bdi *').length"), "0")

	equal(t, "the browser's errors", b.errors, nil)
	for _, url := range b.fetched {
		if !strings.HasPrefix(url, monitorURL+"/") {
			t.Errorf("the page fetched %s", url)
		}
	}
	mentions(t, b.eval("document.body.innerHTML = '<i>'"), "TrustedHTML")

	// An S-PE has no pseudowires of its own, and shows those that it switches.
	s := newBrowser(t, n.Lab, n.ByID(backup.Hops[0]))
	s.open(monitorURL + "/?q=42+up")
	s.waitFor("#switches .end text", backup.Hops[0])
	mentions(t, s.text("#switches .hop text"), n.U1.ID, backup.Hops[1])
	s.screenshot("switches")
}
