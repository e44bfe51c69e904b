package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/lab/lsr"
	"github.com/mspw/mspw/internal/lab/nstest"
	"github.com/mspw/mspw/internal/lab/tshark"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

func TestTsharkReadsTheSignalling(t *testing.T) {
	n := newLab(t).Line(lab.Direct)
	nstest.NeedTool(t, "tshark")
	capture := tshark.RecordLink(n.Link(n.S[0], n.S[1]))
	n.Up().Add("acme", "--id 42 --vlan 42 --bandwidth 100M --description Acme")
	n.WaitUp("acme")
	border := activeSegments(n)[1]
	n.Add("refused", "--id 43 --vlan 43 --ttl 2")
	refusedAt(t, n.U2, "refused", n.S[0], "TTL")
	n.Must(n.CE1.SetUp(lab.CustomerInterface, false))
	n.U2.WaitDown("acme", report.RemoteFault)
	n.U2.Run("pw delete acme")
	n.U2.Run("pw delete refused")
	waitClean(n.Lab, n.S...)

	// tshark 4.0 cannot read a typed wildcard (RFC 5918), so it objects to anyone's End-of-LIB.
	const faulty = "ldp && (_ws.malformed || (_ws.expert.severity >= error && !(ldp.msg.tlv.status.data == 0x2f)))"
	equal(t, "frames that tshark faults", capture.Decode(faulty, "frame.number", "_ws.expert.message"), nil)
	messages := strings.Join(capture.Decode("ldp", "ldp.msg.type", "ldp.msg.tlv.generic.label", "ldp.msg.tlv.fec.pw.pwtype", "ldp.msg.tlv.experiment_id"), "\n")
	mentions(t, messages,
		"0x0001", "0x0100", "0x0200", "0x0201", "0x0300", // Notification, Hello, Initialization, KeepAlive, Address
		"0x0400", "0x0402", "0x0403", // Mapping, Withdraw, Release
		border.Forward, border.Back, "0x7ffe", "0xf04d5357")
}

func TestTsharkReadsTheFrames(t *testing.T) {
	for _, c := range []struct {
		core        lsr.Core
		controlWord string
		decoder     string
	}{{lsr.PHP, "on", "pwethcw"}, {lsr.NoPHP, "off", "pwethnocw"}} {
		t.Run(fmt.Sprint(c.core, ", control word ", c.controlWord), func(t *testing.T) {
			n := newLab(t).Line(c.core)
			nstest.NeedTool(t, "tshark")
			s1, s2 := n.S[0], n.S[1]
			working(n, "--control-word", c.controlWord)
			path := activeSegments(n)

			// The tunnel label's TTL is no part of the pseudowire's, which falls by one at each S-PE (RFC 6073 §9.3).
			popped := func(at *lab.PE, label pw.Label) []pw.Label {
				if c.core == lsr.PHP {
					return []pw.Label{label}
				}
				return []pw.Label{lsr.PopLabel(at.ID), label}
			}
			links := []struct {
				from, to *lab.Host
				stack    []pw.Label
				ttl      int
				capture  *tshark.Capture
			}{
				{from: n.U1.Host, to: n.P[0], stack: []pw.Label{lsr.TunnelLabel(s1.ID), path[0].Forward}, ttl: 255},
				{from: n.P[0], to: s1.Host, stack: popped(s1, path[0].Forward), ttl: 255},
				{from: s1.Host, to: s2.Host, stack: []pw.Label{path[1].Forward}, ttl: 254},
				{from: s2.Host, to: n.P[1], stack: []pw.Label{lsr.TunnelLabel(n.U2.ID), path[2].Forward}, ttl: 253},
				{from: n.P[1], to: n.U2.Host, stack: popped(n.U2, path[2].Forward), ttl: 253},
			}
			for i, link := range links {
				links[i].capture = tshark.RecordLink(n.Link(link.from, link.to))
			}
			n.Must(n.CE1.Ping(n.CE2))

			for _, link := range links {
				where := fmt.Sprintf("from %s to %s", link.from.Name, link.to.Name)
				size := 14 + 4*len(link.stack) + 14 + 1500
				if c.controlWord == "on" {
					size += 4
				}
				// tshark finds the echo request only if the control word is where we say.
				lines := link.capture.Decode("icmp.type == 8 && !_ws.malformed",
					fmt.Sprintf("-dmpls.label==%d,%s", link.stack[len(link.stack)-1], c.decoder), "mpls.label", "frame.len", "mpls.ttl")
				if len(lines) != 1 {
					t.Errorf("%s: got the echo requests %q, want one", where, lines)
					continue
				}
				fields := strings.Fields(lines[0])
				equal(t, "labels "+where, fmt.Sprint(strings.Split(fields[0], ",")), fmt.Sprint(link.stack))
				equal(t, "size "+where, fields[1], fmt.Sprint(size))
				ttls := strings.Split(fields[2], ",")
				slices.Reverse(ttls)
				equal(t, "TTL "+where, ttls[0], fmt.Sprint(link.ttl))
			}
		})
	}
}
