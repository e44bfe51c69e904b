package e2e

import (
	"context"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/lab/inspect"
	"github.com/mspw/mspw/internal/lab/lsr"
	"github.com/mspw/mspw/internal/lab/nstest"
	"github.com/mspw/mspw/internal/lab/tshark"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// longTimeout is long enough for any answer that is on its way.
const longTimeout = "--timeout 20s"

// addEveryKind gives a Line pseudowires of every kind of signalling, with and without the control word.
func addEveryKind(n *lab.Network) (names []string) {
	u1, s1, s2, u2 := n.U1, n.S[0], n.S[1], n.U2
	n.AddRoutes(func(u *lab.PE) string { return fmt.Sprintf("%d:%v/32", u.AS, u.ID) })
	ends, switches := map[*lab.PE][]string{}, map[*lab.PE][]string{}
	for _, controlWord := range []string{"on", "off"} {
		for _, kind := range []string{"ms-pw", "ms-pw-129", "pwid", "aii", "static", "mixed"} {
			name, id := kind+"-"+controlWord, len(names)+1
			names = append(names, name)
			static := func(from, to *lab.PE) (local, remote int) {
				return 3000 + 100*id + 10*int(uint8(from.ID)) + int(uint8(to.ID)), 3000 + 100*id + 10*int(uint8(to.ID)) + int(uint8(from.ID))
			}
			segment := func(from, to *lab.PE) string {
				border := from.AS != to.AS
				switch local, remote := static(from, to); {
				case kind == "static", kind == "mixed" && border:
					return fmt.Sprintf("%v/local-label=%d/remote-label=%d", to.ID, local, remote)
				case kind == "pwid" && border:
					return fmt.Sprintf("%v/saii=%s%d/taii=%s%d", to.ID, from.Name, id, to.Name, id)
				}
				return fmt.Sprintf("%v:%d", to.ID, int(from.AS)*100+id)
			}
			for u, s := range map[*lab.PE]*lab.PE{u1: s1, u2: s2} {
				far, ce := n.Far(u), map[*lab.PE]string{u1: n.CE1.Name, u2: n.CE2.Name}[u]
				aiis := fmt.Sprintf(`saii: "%d:%v:%d", taii: "%d:%v:%[3]d"`, u.AS, u.ID, id, far.AS, far.ID)
				local, remote := static(u, s)
				pwid := fmt.Sprintf("signaling: pwid, remote: %v, id: %d", s.ID, int(u.AS)*100+id)
				keys := map[string]string{
					"ms-pw": fmt.Sprintf("remote: %v, id: %d", far.ID, id), "ms-pw-129": aiis, "aii": "signaling: aii, " + aiis, "pwid": pwid, "mixed": pwid,
					"static": fmt.Sprintf("signaling: static, remote: %v, local-label: %d, remote-label: %d", s.ID, local, remote),
				}[kind]
				ends[u] = append(ends[u], fmt.Sprintf("{name: %s, interface: %s, vlan: %d, control-word: %s, %s}", name, ce, id, controlWord, keys))
				if other := map[*lab.PE]*lab.PE{s1: s2, s2: s1}[s]; kind == "pwid" || kind == "static" || kind == "mixed" {
					setting := map[bool]string{true: ", control-word: " + controlWord}[kind != "pwid"]
					switches[s] = append(switches[s], fmt.Sprintf("{name: %s, segments: [%q, %q]%s}", name, segment(s, u), segment(s, other), setting))
				}
			}
		}
	}
	for _, pe := range n.PEs() {
		pe.Run("apply -f", n.File(pe.Name+".yaml", fmt.Sprintf("pseudowires: [%s]\nswitches: [%s]\n", strings.Join(ends[pe], ","), strings.Join(switches[pe], ","))))
	}
	for _, name := range names {
		n.WaitUp(name)
	}
	return names
}

// hops summarizes a trace as each hop's address, return code and reply mode.
func hops(trace report.Trace) (list []string) {
	for _, hop := range trace.Hops {
		list = append(list, fmt.Sprint(hop.Address, " ", hop.Code, " ", hop.ReplyMode))
	}
	return list
}

// healthyHops returns what hops gives for a working path.
func healthyHops(path ...pw.RouterID) (list []string) {
	for _, id := range path[:len(path)-1] {
		list = append(list, fmt.Sprint(id, " 8 pseudowire"))
	}
	return append(list, fmt.Sprint(path[len(path)-1], " 3 pseudowire"))
}

// failedTrace runs a trace that must fail, and returns its JSON.
func failedTrace(t *testing.T, u *lab.PE, args ...any) (trace report.Trace) {
	t.Helper()
	result := u.Try(append([]any{"pw trace --json"}, args...)...)
	if err := json.Unmarshal([]byte(result.Stdout), &trace); err != nil || result.Status != 1 || trace.State != report.Down {
		t.Fatalf("the trace should have failed: %+v, %v", result, err)
	}
	mentions(t, result.Stderr, trace.Reason)
	return trace
}

// noProbeReaches returns a function that checks that no probe has reached a customer since this call.
func noProbeReaches(t *testing.T, n *lab.Network) func() {
	before := n.U1.Interface(n.CE1.Name).Statistics.TxPackets + n.U2.Interface(n.CE2.Name).Statistics.TxPackets
	return func() {
		t.Helper()
		after := n.U1.Interface(n.CE1.Name).Statistics.TxPackets + n.U2.Interface(n.CE2.Name).Statistics.TxPackets
		equal(t, "frames sent to the customers", after-before, 0)
	}
}

func TestForwardingProbes(t *testing.T) {
	n := newLab(t).Line(lsr.PHP).Up()
	names := addEveryKind(n)
	defer noProbeReaches(t, n)()
	for u, path := range map[*lab.PE][]pw.RouterID{n.U1: ids(n.S[0], n.S[1], n.U2), n.U2: ids(n.S[1], n.S[0], n.U1)} {
		for _, name := range names {
			probe := report.Probe{Name: name, Timeout: config.Duration(20 * time.Second)}
			trace, err := u.API.Trace(context.Background(), probe)
			n.Must(err)
			equal(t, fmt.Sprintf("trace of %s from %s (%s)", name, u.Name, trace.Reason), hops(trace), healthyHops(path...))
			hop, err := u.API.Ping(context.Background(), probe)
			n.Must(err)
			if last := trace.Hops[len(trace.Hops)-1]; !hop.OK || hop.Address != path[2] || hop.FEC != last.FEC || hop.Milliseconds <= 0 {
				t.Errorf("ping of %s from %s: got %+v, want the like of %+v", name, u.Name, hop, last)
			}
		}
	}

	// Each PE's entries, there and back. s2 gets its probes over the border, and the others through a P router.
	for _, name := range []string{"ms-pw-on", "static-off"} {
		path := n.U1.Pseudowire(name).Paths[0]
		path.Hops = ids(n.S...)
		segments := n.U1.Segments(path)
		for i, pe := range []*lab.PE{n.S[0], n.S[1], n.U2} {
			labels := []pw.Label{segments[i].Forward}
			if pe != n.U2 {
				labels = append(labels, segments[i+1].Back)
			}
			for _, label := range labels {
				undo := inspect.RemoveEntry(pe, label)
				trace, err := n.U1.API.Trace(context.Background(), report.Probe{Name: name, Timeout: config.Duration(20 * time.Second)})
				undo()
				n.Must(err)
				equal(t, fmt.Sprintf("%s without label %d", name, label), hops(trace)[i:], []string{fmt.Sprint(pe.ID, " 11 pseudowire")})
				equal(t, "the PE at fault", trace.At, pe.ID)
				mentions(t, trace.Reason, label)
			}
		}
	}
}

func TestTracePointsAtTheFault(t *testing.T) {
	n := newLab(t).Line(lsr.NoPHP).Up()
	s1, s2 := n.S[0], n.S[1]
	n.Add("acme", "--id 42 --vlan 42 --control-word off")
	n.Add("other", "--id 43 --vlan 43 --control-word off")
	n.WaitUp("acme")
	n.WaitUp("other")
	acme, other := activeSegments(n), n.U1.Segments(n.U1.Pseudowire("other").Paths[0])
	defer noProbeReaches(t, n)()
	mentions(t, n.U1.Run("pw trace acme", longTimeout), s1.ID, s2.ID, n.U2.ID, "FEC 128 ID", "label switched", "egress", " ms")
	mentions(t, n.U1.Run("pw ping acme --count 2 --interval 10ms", longTimeout), n.U2.ID, "2 sent, 2 succeeded")
	mentions(t, n.U1.Run("pw ping acme --count 1 --hop 2", longTimeout), s2.ID, "label switched")

	undo := inspect.MisdirectEntry(s2, acme[1].Forward, other[2].Forward)
	trace := failedTrace(t, n.U1, "acme", longTimeout)
	equal(t, "with a wrong entry", hops(trace)[1:], []string{fmt.Sprint(s2.ID, " 10 pseudowire")})
	mentions(t, trace.Reason, s2.ID, other[2].Forward, acme[2].Forward)
	ping := n.U1.Try("pw ping acme --count 1", longTimeout)
	equal(t, "ping's exit status", ping.Status, 1)
	mentions(t, ping.Stdout, n.U2.ID, "code 10", "1 sent, 0 succeeded")
	undo()

	undo = inspect.MisdirectEntry(s1, acme[1].Back, other[0].Back)
	mentions(t, failedTrace(t, n.U1, "acme", longTimeout).Reason, s1.ID, "way back")
	undo()

	// A stopped daemon forwards, so a ping gets past it.
	s2.Freeze()
	equal(t, "the silent PE", failedTrace(t, n.U1, "acme --timeout 1s").At, s2.ID)
	n.U1.Run("pw ping acme --count 1", longTimeout)
	s2.Thaw()

	n.U1.Run("pw ping acme --count 1 --size 1500", longTimeout)
	border := n.Link(s1, s2)
	s1.SetMTU(border.Interface(s1), 1400)
	n.Wait("large probes to be lost at the border", func() error {
		if result := n.U1.Try("pw trace acme --size 1500 --timeout 1s"); !strings.Contains(result.Stderr, s2.ID.String()+" does not answer") {
			return fmt.Errorf("%+v", result)
		}
		return nil
	})
	n.U1.Run("pw trace acme", longTimeout)

	border.Cut()
	n.U1.WaitDown("acme")
	equal(t, "with a cut link", hops(failedTrace(t, n.U1, "acme", longTimeout)), []string{fmt.Sprint(s1.ID, " 9 pseudowire")})

	for args, want := range map[string]string{"ping nobody": "does not exist", "trace acme --backup": "no backup path", "ping acme --path 2": "no path 2"} {
		result := n.U1.Try("pw", args)
		equal(t, "exit status of "+args, result.Status, 1)
		mentions(t, result.Stderr, want)
	}
	for _, flag := range []string{"--count 0", "--interval 1ms", "--size 9217", "--timeout 2m", "--reply-mode post", "--backup --path 1", "--hop 256"} {
		result := n.U1.Try("pw ping acme", flag)
		equal(t, "exit status with "+flag, result.Status, 2)
		mentions(t, result.Stderr, strings.Fields(flag)[0])
	}
}

func TestProbesTakeTheBackup(t *testing.T) {
	n := newLab(t).TwoAS(lab.Direct).Up()
	n.Add("acme", "--id 42 --backup disjoint")
	n.WaitProtected("acme")
	for _, u := range []*lab.PE{n.U1, n.U2} {
		active, backup := lab.Paths(u.Pseudowire("acme"))
		for flag, path := range map[string]*report.Path{"": active, "--backup": backup, "--path 2": backup} {
			var trace report.Trace
			u.JSON(&trace, "pw trace acme", flag, longTimeout)
			equal(t, u.Name+"'s trace "+flag, hops(trace), healthyHops(append(slices.Clone(path.Hops), n.Far(u).ID)...))
		}
	}
	_, backup := lab.Paths(n.U1.Pseudowire("acme"))
	defer inspect.RemoveEntry(n.ByID(backup.Peer), backup.RemoteLabel)()
	n.U1.Run("pw ping acme --count 1", longTimeout)
	equal(t, "ping on a broken backup", n.U1.Try("pw ping acme --count 1 --backup --timeout 200ms").Status, 1)
}

func TestTsharkReadsTheProbes(t *testing.T) {
	n := newLab(t).Pair(lab.Direct).Up()
	nstest.NeedTool(t, "tshark")
	capture := tshark.RecordLink(n.Link(n.U1, n.U2))
	n.Add("on", "--signaling pwid --id 42 --backup-id 43 --vlan 1")
	n.AddEnd(n.U1, "off", "--signaling aii --saii west --taii east --vlan 2 --control-word off")
	n.AddEnd(n.U2, "off", "--signaling aii --saii east --taii west --vlan 2 --control-word off")
	n.WaitProtected("on")
	n.WaitUp("off")
	for _, args := range []string{"on --size 1001", "off", "on --backup --reply-mode ip"} {
		n.U1.Run("pw ping --count 1", args, longTimeout)
	}
	equal(t, "probes", capture.Decode("mpls_echo.version && !_ws.malformed && !(_ws.expert.severity >= warning)", "-oip.check_checksum:TRUE", "-oudp.check_checksum:TRUE",
		"mpls.ttl", "pwach.channel_type", "ip.dst", "mpls_echo.msg_type", "mpls_echo.reply_mode", "mpls_echo.return_code", "mpls_echo.tlv.fec.type", "mpls_echo.tlv.fec.l2cid_vcid"),
		[]string{
			"1 0x0021 127.0.0.1 1 4 0 10 42", "1 0x0021 198.51.100.1 2 4 3 10 42",
			"1  127.0.0.1 1 4 0 11", "1  198.51.100.1 2 4 3 11",
			"1 0x0021 127.0.0.1 1 2 0 10 43", "198.51.100.1 2 2 3 10 43",
		})
}

func TestAnswersAreRateLimited(t *testing.T) {
	n := working(newLab(t).Pair(lab.Direct), "--signaling pwid")
	nstest.NeedTool(t, "tshark")
	link := n.Link(n.U1, n.U2)
	// Another vendor's request: the label's TTL is 255, and it wants a reply by UDP.
	request, err := hex.DecodeString(fmt.Sprintf("%05x1ff", n.U1.Pseudowire("acme").Remote.Label) + "10000021" +
		"450000540000000001111064c63364017f000001" + "c0000daf00400000" +
		"0001000101020000" + "0000000700000001" + strings.Repeat("0", 32) + "00010014000a000e" + "c6336401c63364020000002a00050000")
	n.Must(err)
	frame := lab.Frame{
		Destination: n.U2.Interface(link.Interface(n.U2)).HardwareAddr, Source: n.U1.Interface(link.Interface(n.U1)).HardwareAddr,
		Type: 0x8847, Payload: request,
	}.Bytes()
	capture, start := tshark.RecordLink(link), time.Now()
	for range 250 { // within the data plane's own burst
		n.U1.Send(link.Interface(n.U1), frame)
	}
	n.Wait("answers to resume", func() error {
		if result := n.U1.Try("pw ping acme --count 1"); result.Status != 0 {
			return fmt.Errorf("%+v", result)
		}
		return nil
	})
	// The limit goes by the times of arrival, which the capture sees a little differently.
	arrivals := capture.Decode("udp.srcport == 49152 && !icmp", "frame.time_relative")
	flood, err := time.ParseDuration(arrivals[len(arrivals)-1] + "s")
	n.Must(err)
	most := 110 + int(min(flood, time.Since(start))/(5*time.Millisecond))
	if got := len(capture.Decode("udp.dstport == 49152 && !icmp && mpls_echo.return_code == 3", "frame.number")); got < 100 || got > most {
		t.Errorf("250 requests in %v got %d answers, want 100 to %d", flood, got, most)
	}
}

func TestStaticStatusTravelsInBand(t *testing.T) {
	n := newLab(t).Line(lsr.PHP).Up()
	nstest.NeedTool(t, "tshark")
	s1, s2 := n.S[0], n.S[1]
	addEveryKind(n)
	names := []string{"static-on", "static-off", "mixed-on", "mixed-off"}
	allDown := func(u *lab.PE, why string, at *lab.PE) {
		t.Helper()
		for _, name := range names {
			u.WaitPseudowire(name, "down with "+why, func(p report.Pseudowire) bool {
				return p.Cause == report.RemoteFault && strings.Contains(p.Reason, why) && (at == nil || p.At == at.ID)
			})
		}
	}
	allUp := func() {
		for _, name := range names {
			n.WaitUp(name)
		}
	}

	capture := tshark.RecordLink(n.Link(s1, s2))
	n.Must(n.CE1.SetUp(lab.CustomerInterface, false))
	allDown(n.U2, "attachment circuit", nil)
	n.Must(n.CE1.SetUp(lab.CustomerInterface, true))
	allUp()
	seen := capture.Decode("pw_oam.code == 6 && !_ws.malformed", "mpls.ttl", "pw_oam.refresh-timer", "pw_oam.flags_a")
	slices.Sort(seen)
	equal(t, "faults and acknowledgments, without and with a GAL", slices.Compact(seen), []string{"1 0x000a 0", "1 0x0258 1", "1,1 0x000a 0", "1,1 0x0258 1"})

	n.Link(s2, n.P[1]).Cut()
	allDown(n.U1, "PSN", s2)
	n.Link(s2, n.P[1]).Repair()
	allUp()

	s2.Run("switch disable", strings.Join(names, " "))
	allDown(n.U1, "not forwarding", s2)
	s2.Run("switch enable", strings.Join(names, " "))
	allUp()

	// A status that changed while a daemon was stopped is sent when it starts again.
	names = names[:2]
	n.Must(n.CE1.SetUp(lab.CustomerInterface, false))
	allDown(n.U2, "attachment circuit", nil)
	n.U1.Stop()
	n.Must(n.CE1.SetUp(lab.CustomerInterface, true))
	n.U1.Start()
	allUp()

	// An end that is provisioned again need not wait for a refresh.
	n.Must(n.CE1.SetUp(lab.CustomerInterface, false))
	allDown(n.U2, "attachment circuit", nil)
	n.U2.Run("pw delete", strings.Join(names, " "))
	n.U2.Run("apply -f", n.Dir+"/u2.yaml")
	allDown(n.U2, "attachment circuit", nil)
}
