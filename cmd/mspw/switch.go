package main

import (
	"cmp"
	"fmt"

	"github.com/urfave/cli/v2"

	"github.com/mspw/mspw/internal/api"
	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/report"
)

func switchCommand() *cli.Command {
	n := noun{
		word:  "switch",
		arg:   "NAME",
		blank: func(d *config.Document) config.Object { return last(&d.Switches) },
		pick:  func(names *config.Names) any { return last(&names.Switches) },
		usage: map[string]string{
			"segments":     "the two `SEGMENTS`, each PEER:ID, PEER/saii=X/taii=Y[/agi=Z] or PEER/local-label=N/remote-label=N",
			"disabled":     "keep it out of service",
			"type":         "a static segment's PW `TYPE`, by name or number (default: ethernet)",
			"mtu":          "a static segment's MTU, in `BYTES` (default: 1500)",
			"control-word": "turn a static segment's control word `on|off` (default: on)",
		},
	}
	add := n.add("mspw switch add x1 198.51.100.2:100 198.51.100.3:200\n" +
		"mspw switch add x2 198.51.100.2:101 198.51.100.3/saii=65001:198.51.100.1:7/taii=65002:198.51.100.3:7\n" +
		"mspw switch add x3 198.51.100.2:102 198.51.100.3/local-label=1000/remote-label=2000 --mtu 9000")
	add.ArgsUsage, add.Action = "NAME [SEGMENT SEGMENT]", addSwitch
	return &cli.Command{
		Name:  "switch",
		Usage: "the cross-connects that join two segments here",
		Subcommands: []*cli.Command{
			add,
			listCommand("list the cross-connects, those that signalling made included", (*api.Client).Switches, drawSwitches),
			queryCommand("show", n.arg, "show a cross-connect's segments", (*api.Client).Switch, drawSwitch),
			n.set(), n.enable(), n.disable(), n.delete(),
		},
	}
}

func addSwitch(c *cli.Context) error {
	var doc config.Document
	s := last(&doc.Switches)
	segments := c.Args().Tail()
	if (len(segments) > 0) == c.IsSet("segments") {
		return usagef("give the two segments, once: mspw switch add NAME PEER:ID PEER:ID")
	}
	for i, text := range segments {
		if err := readArg(&s.Segments[i], text); err != nil {
			return err
		}
	}
	return create(c, &doc, s)
}

func drawSwitches(p *page, list []report.Switch) {
	p.row("NAME", "STATE", "SIGNALING", "PSEUDOWIRE", "SEGMENTS (PEER IN/OUT)", "REASON")
	for i := range list {
		s := &list[i]
		var segments string
		for _, seg := range s.Segments {
			segments = join("  ", segments, fmt.Sprintf("%s %s/%s", seg.Peer, cell(seg.Local.Label), cell(seg.Remote.Label)))
		}
		p.row(s.Name, string(s.State), s.Signaling, cell(carried(s)), cell(segments), why(s.Condition))
	}
}

// carried names the pseudowire that a cross-connect is a part of.
func carried(s *report.Switch) string {
	if s.Config != nil {
		return s.Config.Segments[0].String() + " " + s.Config.Segments[1].String()
	}
	return join(" ", given("%s", s.Source), given("to %s", s.Target), given("id %d", s.ID))
}

func drawSwitch(p *page, s report.Switch) {
	p.field("Switch", s.Name)
	p.condition(s.Condition)
	p.field("Signaling", s.Signaling)
	if s.Config != nil {
		p.field("Settings", chosen(s.Config))
	} else {
		p.field("Pseudowire", carried(&s))
	}
	for _, seg := range s.Segments {
		p.line("")
		p.line("Segment with %s: %s", seg.Peer, cmp.Or(join(", ", seg.FEC, given("path %d", seg.Path), when(seg.Stale, "stale")), "-"))
		drawEnds(p, seg.Local, seg.Remote)
	}
}
