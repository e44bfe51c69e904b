package main

import (
	"fmt"
	"strconv"

	"github.com/urfave/cli/v2"

	"github.com/mspw/mspw/internal/api"
	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

func peerCommand() *cli.Command {
	n := noun{
		word:  "peer",
		arg:   "ADDRESS",
		blank: func(d *config.Document) config.Object { return last(&d.Peers) },
		pick:  func(names *config.Names) any { return last(&names.Peers) },
		usage: map[string]string{
			"description":     "a note for people, as `TEXT`",
			"as":              "the peer's AS `NUMBER` (default: our own)",
			"gateway":         "try this peer for targets that no route covers",
			"bandwidth":       "the `RATE` that pseudowires may reserve towards it, such as 10G (default: unlimited)",
			"bfd":             "run BFD at this `INTERVAL`, such as 10ms (default: off)",
			"password-file":   "sign the session with the TCP MD5 key in `FILE`; the key is read now and stored",
			"max-pseudowires": "the largest `NUMBER` of pseudowires that the peer may signal",
			"allow-target":    "let the peer place pseudowires only towards these `PREFIXES` (default: any)",
			"via":             "the tunnel's next hop, an `ADDRESS` (default: the kernel's route to the peer)",
			"tunnel-labels":   "the tunnel's `LABELS`, outermost first (default: those of the kernel's route)",
			"ldp":             "turn LDP `on|off`; a peer with static segments only needs none (default: on)",
		},
	}
	return &cli.Command{
		Name:  "peer",
		Usage: "the PEs that this one signals and tunnels to",
		Subcommands: []*cli.Command{
			n.add("mspw peer add 198.51.100.2 --as 65001 --bfd 10ms"),
			listCommand("list the peers", (*api.Client).Peers, drawPeers),
			queryCommand("show", n.arg, "show a peer's session, tunnel and bandwidth", (*api.Client).Peer, drawPeer),
			n.set(), n.delete(),
		},
	}
}

func drawPeers(p *page, peers []report.Peer) {
	p.row("ADDRESS", "STATE", "AS", "SESSION", "BFD", "SEGMENTS", "RESERVED", "FREE", "REASON")
	for _, peer := range peers {
		p.row(peer.Address.String(), string(peer.State), cell(peer.Config.AS), cell(peer.Session.State), cell(peer.BFD),
			strconv.Itoa(peer.Segments), peer.Reserved.String(), free(peer).String(), why(peer.Condition))
	}
}

func drawPeer(p *page, peer report.Peer) {
	s, t := peer.Session, peer.Tunnel
	p.field("Peer", peer.Address.String())
	p.condition(peer.Condition, when(peer.Helping, "restarting: its bindings are kept"))
	p.field("Settings", chosen(&peer.Config))
	p.field("Session", s.State, given("%s role", s.Role), given("since %s", stamp(s.Since)),
		given("keepalive %s", s.KeepAlive), when(s.MD5, "TCP MD5"))
	p.field("Capabilities", s.Capabilities...)
	p.field("Addresses", joinAll(", ", s.Addresses))
	p.field("Messages", fmt.Sprintf("%d sent, %d received", s.Sent, s.Received))
	p.field("Failures", given("flaps %d", s.Flaps), given("refusals %d", s.Refusals))
	p.field("Last error", s.LastError)
	p.field("BFD", peer.BFD)
	p.field("Tunnel", t.Interface, given("via %s", t.NextHop), given("labels %s", joinAll(",", t.Labels)), given("MTU %d", t.MTU))
	p.field("Tunnel fault", t.Fault)
	p.field("Segments", strconv.Itoa(peer.Segments), given("retained Mappings %d", peer.Retained))
	p.field("Bandwidth", peer.Reserved.String()+" reserved", free(peer).String()+" free")
}

func free(peer report.Peer) pw.Bandwidth {
	if peer.Free == nil {
		return pw.Unlimited
	}
	return *peer.Free
}
