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
	kind := objectKind{
		word:      "peer",
		arg:       "ADDRESS",
		addObject: func(d *config.Document) config.Object { return appendZero(&d.Peers) },
		addName:   func(names *config.Names) any { return appendZero(&names.Peers) },
		usage: map[string]string{
			"description":     "any `TEXT` that describes the peer",
			"as":              "the peer's AS `NUMBER` (default: our own)",
			"gateway":         "try this peer for targets that no route covers",
			"bandwidth":       "the `RATE` that pseudowires may reserve towards it, such as 10G (default: unlimited)",
			"bfd":             "run BFD at this `INTERVAL`, such as 10ms (default: off)",
			"echo":            "probe the tunnel at this interval, or not at all: `TIME|on|off` (default: that of --bfd, or else 300ms)",
			"password-file":   "sign the session with the TCP MD5 key in `FILE`; the key is read now and stored",
			"max-pseudowires": "the largest `NUMBER` of pseudowires that the peer may signal",
			"allow-target":    "let the peer place pseudowires only towards these `PREFIXES` (default: any)",
			"via":             "the tunnel's next hop, an IPv4 or IPv6 `ADDRESS` such as fe80::2%eth0 (default: that of the LDP session)",
			"tunnel-labels":   "the tunnel's `LABELS`, outermost first (default: those of the kernel's route)",
			"ldp":             "turn LDP `on|off`; a peer that has only static segments does not need it (default: on)",

			"hello-address":  "send Hellos to this `ADDRESS` of the peer, and take its Hellos from there (default: its LSR ID)",
			"local-address":  "our transport `ADDRESS` towards this peer, and the source of our Hellos (default: the router ID)",
			"hello-interval": "the `TIME` between our Hellos, or a third of the hold time if that is less (default: 5s)",
			"hello-hold":     "the Hello hold `TIME` that we propose (default: 45s)",
			"keepalive":      "the KeepAlive `TIME` that we propose, after which a silent session ends (default: 15s)",

			"bfd-address":       "run single-hop BFD with this `ADDRESS` of the peer, on a link that we share",
			"bfd-password-file": "authenticate BFD with the key in `FILE`; the key is read now and stored",
			"bfd-auth":          "the `TYPE` of BFD authentication: keyed-sha1, meticulous-sha1, keyed-md5 or meticulous-md5 (default: keyed-sha1)",
			"bfd-key-id":        "the `NUMBER` of the BFD key, from 0 to 255 (default: 1)",
		},
	}
	return &cli.Command{
		Name:  "peer",
		Usage: "the PEs that this one signals and tunnels to",
		Subcommands: []*cli.Command{
			kind.add("mspw peer add 198.51.100.2 --as 65001 --bfd 10ms"),
			listCommand("list the peers", (*api.Client).Peers, printPeers),
			queryCommand("show", kind.arg, "show a peer's session, tunnel and bandwidth, what watches it, and its Mappings that are refused or match nothing",
				(*api.Client).Peer, printPeer),
			kind.set(), kind.delete(),
		},
	}
}

func printPeers(p *printer, peers []report.Peer) {
	p.row("ADDRESS", "STATE", "AS", "SESSION", "ECHO", "BFD", "SEGMENTS", "RESERVED", "FREE", "REASON")
	for _, peer := range peers {
		p.row(peer.Address.String(), stateText(peer.Condition), cell(peer.Config.AS), cell(peer.Session.State), cell(peer.Echo), cell(peer.BFD),
			strconv.Itoa(peer.Segments), peer.Reserved.String(), freeBandwidth(peer).String(), reasonText(peer.Condition))
	}
}

func printPeer(p *printer, peer report.Peer) {
	s := peer.Session
	t := peer.Tunnel
	p.field("Peer", peer.Address.String())
	p.condition(peer.Condition, when(peer.Helping, "restarting: its bindings are kept"))
	p.field("Settings", nonDefaults(&peer.Config))
	p.field("Session", s.State, optional("%s role", s.Role), optional("since %s", formatTime(s.Since)),
		optional("keepalive %s", s.KeepAlive), when(s.MD5, "TCP MD5"))
	p.field("Transport", optional("local %s", s.LocalAddress), optional("remote %s", s.TransportAddress))
	p.field("Hellos", optional("from %s", s.HelloSource), optional("hold time %s", s.HelloHold), optional("ours every %s", s.HelloInterval))
	p.field("Capabilities", s.Capabilities...)
	p.field("Addresses", joinAll(", ", s.Addresses))
	p.field("Our addresses", joinAll(", ", s.Announced))
	p.field("Messages", fmt.Sprintf("%d sent, %d received", s.Sent, s.Received))
	p.field("Failures", optional("flaps %d", s.Flaps), optional("refusals %d", s.Refusals))
	p.field("Last error", s.LastError)
	p.field("Watched by", watchText(peer.Watch))
	p.field("Echo", join(": ", peer.Echo, peer.EchoReason))
	p.field("BFD", bfdText(peer))
	p.field("BFD between", optional("local %s", peer.BFDLocalAddress), optional("remote %s", peer.BFDAddress))
	p.field("Tunnel", t.Interface, optional("via %s", t.NextHop),
		optional("labels %s", joinAll(",", t.Labels)), optional("MTU %d", t.MTU))
	p.field("Tunnel fault", t.Fault)
	p.field("Segments", strconv.Itoa(peer.Segments), optional("retained Mappings %d", peer.Retained))
	p.field("Bandwidth", peer.Reserved.String()+" reserved", freeBandwidth(peer).String()+" free")
	printUnusedMappings(p, peer.Unused)
}

func bfdText(peer report.Peer) string {
	if c := peer.Config; c.BFD == 0 && (c.BFDAddress != 0 || c.BFDPasswordFile != "") {
		return "off: its other settings have no effect without --bfd"
	}
	return join(": ", peer.BFD, peer.BFDReason)
}

func printUnusedMappings(p *printer, mappings []report.UnusedMapping) {
	if len(mappings) == 0 {
		return
	}
	p.line("")
	p.row("UNUSED MAPPING", "LABEL", "STATE", "REASON")
	for _, m := range mappings {
		p.row(m.FEC, cell(m.Label), string(m.State), m.Reason)
	}
}

func freeBandwidth(peer report.Peer) pw.Bandwidth {
	if peer.Free == nil {
		return pw.Unlimited
	}
	return *peer.Free
}
