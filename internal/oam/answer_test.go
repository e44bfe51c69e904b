package oam

import (
	"context"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pe"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// ways sums an answer up: its code, and the label and TTL or the address that it goes to.
func ways(t *testing.T, a Answer) string {
	t.Helper()
	var list []string
	if p := a.Packet; p != nil {
		list = append(list, fmt.Sprintf("%d with label %d, TTL %d", parse[*Echo](t, p.Payload).code, p.Label, p.TTL))
	}
	if a.Datagram != nil {
		reply, err := ParseEcho(a.To, a.Datagram)
		must(t, err)
		list = append(list, fmt.Sprintf("%d to %v", reply.code, a.To))
	}
	return strings.Join(list, "; ")
}

func TestAnswers(t *testing.T) {
	toOff := func(e *Echo) { e.target.id, e.inChannel = pw.ID(theirOf+offLabel), false }
	const byIP = " to 198.51.100.1:3503"
	for _, c := range []struct {
		name    string
		label   pw.Label
		request func(*Echo)
		change  func(*rig, *Arrival)
		tlvs    string
		want    string
	}{
		{name: "switched", want: "8 with label 1103, TTL 255"},
		{name: "from three hops away", request: func(e *Echo) { e.locator.ttl = 3 }, want: "8 with label 1103, TTL 3"},
		{name: "egress without a control word", label: offLabel, request: toOff, want: "3 with label 1102, TTL 1"},
		{name: "by UDP", request: func(e *Echo) { e.mode = replyByUDP }, want: "8" + byIP},
		{name: "by UDP to loopback", request: func(e *Echo) { e.mode, e.from = replyByUDP, netip.MustParseAddrPort("127.0.0.1:9") }},
		{name: "no reply wanted", request: func(e *Echo) { e.mode = 1 }},
		{name: "only on expiry", request: func(e *Echo) { e.flags |= onlyExpired }, change: func(_ *rig, a *Arrival) { a.TTL = 2 }},
		{name: "the deprecated FEC", request: func(e *Echo) { e.target = fec{} }, tlvs: "0001 0010 0009 000a c6336402 00000007 0005 0000", want: "8 with label 1103, TTL 255"},
		{name: "a prefix FEC", request: func(e *Echo) { e.target = fec{} }, tlvs: "0001 000c 0001 0005 c6336402 20000000", want: "4 with label 1103, TTL 255; 4" + byIP},
		{name: "no FEC", request: func(e *Echo) { e.target = fec{} }, want: "1 with label 1103, TTL 255; 1" + byIP},
		{name: "a TLV cut short", tlvs: "0003 0008 01", want: "1 with label 1103, TTL 255"},
		{name: "an unknown mandatory TLV", tlvs: "0063 0000", want: "2 with label 1103, TTL 255"},
		{name: "an unknown optional TLV", tlvs: "8063 0000", want: "8 with label 1103, TTL 255"},
		{name: "another pseudowire's label", label: onLabel, want: "10 with label 1103, TTL 255"},
		{name: "an unused label", label: unusedLabel, want: "11 with label 1103, TTL 255"},
		{name: "an unknown FEC does not set the TTL", label: offLabel, request: func(e *Echo) { e.target.id, e.locator.ttl = 99, 9 }, want: "4 with label 1102, TTL 1; 4" + byIP},
		{name: "the control word at one end", request: func(e *Echo) { e.inChannel, e.locator.ttl = false, 1 }, want: "10 with label 1103, TTL 1"},
		{name: "sent by the wrong peer", change: func(_ *rig, a *Arrival) { a.From = east }, want: "11" + byIP},
		{name: "a removed entry", change: func(r *rig, _ *Arrival) { delete(r.kernel, fromWest) }, want: "11 with label 1103, TTL 255"},
		{name: "a wrong entry on the way back", change: func(r *rig, _ *Arrival) { r.kernel[fromEast] = pw.Swap{In: fromEast} }, want: "10 with label 1103, TTL 255"},
		{name: "no tunnel", change: func(r *rig, _ *Arrival) {
			r.step(pe.Reachability{Tunnels: map[pw.RouterID]pw.TunnelState{east: {Fault: "no carrier"}}})
		}, want: "9 with label 1103, TTL 255"},
	} {
		t.Run(c.name, func(t *testing.T) {
			r, e, at := newRig(t), sampleRequest(), Arrival{Label: fromWest, TTL: 1, Time: epoch}
			if c.label != 0 {
				at.Label = c.label
			}
			if c.request != nil {
				c.request(e)
			}
			if c.change != nil {
				c.change(r, &at)
			}
			request, err := ParseEcho(e.from, append(e.body(), octets(c.tlvs)...))
			must(t, err)
			request.inChannel = e.inChannel
			equal(t, "the answer", ways(t, r.responder().Answer(request, at)), c.want)
		})
	}
}

func TestSwitchTellsTheNextFEC(t *testing.T) {
	answer := newRig(t).responder().Answer(sampleRequest(), Arrival{Label: fromWest, TTL: 1})
	equal(t, "the FEC", parse[*Echo](t, answer.Packet.Payload).target, fec{sender: self, remote: east, typ: pw.Ethernet, id: 8})
}

func TestLimiter(t *testing.T) {
	limiter, answered := Limiter{}, 0
	for i := range 2000 {
		if limiter.Take(Arrival{From: west, Time: epoch.Add(time.Duration(i) * time.Second / 2000)}) {
			answered++
		}
	}
	equal(t, "answers to a second's flood", answered, 299)
	equal(t, "another peer is answered", limiter.Take(Arrival{From: east, Time: epoch}), true)
}

// TestTraceOfOtherVendors has PEs that do not name the next FEC, or that answer only by IP.
func TestTraceOfOtherVendors(t *testing.T) {
	fecs := []fec{{sender: west, remote: self, id: 7}, {sender: self, remote: east, id: 8}}
	for _, c := range []struct {
		known  int
		modes  replyMode // the highest that is answered
		wanted report.ReplyMode
		at     pw.RouterID
		reason string
	}{
		{known: 2, modes: replyInChannel},
		{known: 2, modes: replyByUDP, wanted: report.ByIP},
		{known: 2, modes: replyByUDP, at: self, reason: "only by IP"},
		{known: 1, modes: replyInChannel, at: self, reason: "does not tell the next"},
		{known: 2, at: self, reason: "does not answer"},
	} {
		var prober *Prober
		prober = NewProber(west, func(p Packet) error {
			e := parse[*Echo](t, p.Payload)
			equal(t, "the FEC for the TTL", e.target, fecs[p.TTL-1])
			if e.typ, e.code, e.from = echoReply, []returnCode{switched, egress}[p.TTL-1], netip.AddrPortFrom(e.target.remote.Addr(), Port); e.mode <= c.modes {
				prober.Receive(e, report.ByIP, time.Now())
			}
			return nil
		})
		trace, err := prober.Trace(context.Background(), Route{
			Probe: report.Probe{ReplyMode: c.wanted, Timeout: config.Duration(time.Millisecond)}, fecs: fecs[:c.known],
		})
		must(t, err)
		if trace.At != c.at || !strings.Contains(trace.Reason, c.reason) || c.at == 0 && len(trace.Hops) != 2 {
			t.Errorf("%+v: got %+v", c, trace)
		}
	}
}
