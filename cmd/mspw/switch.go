package main

import (
	"fmt"

	"github.com/urfave/cli/v2"

	"github.com/mspw/mspw/internal/api"
	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/report"
)

func switchCommand() *cli.Command {
	kind := objectKind{
		word:      "switch",
		arg:       "NAME",
		addObject: func(d *config.Document) config.Object { return appendZero(&d.Switches) },
		addName:   func(names *config.Names) any { return appendZero(&names.Switches) },
		usage: map[string]string{
			"segments":     "the two `SEGMENTS`, each PEER:ID, PEER/saii=X/taii=Y[/agi=Z] or PEER/local-label=N/remote-label=N",
			"disabled":     "keep it out of service",
			"type":         "a static segment's PW `TYPE`, by name or number (default: ethernet)",
			"mtu":          "a static segment's MTU, in `BYTES` (default: 1500)",
			"control-word": "turn a static segment's control word `on|off` (default: on)",
		},
	}
	add := kind.add("mspw switch add x1 198.51.100.2:100 198.51.100.3:200\n" +
		"mspw switch add x2 198.51.100.2:101 198.51.100.3/saii=65001:198.51.100.1:7/taii=65002:198.51.100.3:7\n" +
		"mspw switch add x3 198.51.100.2:102 198.51.100.3/local-label=1000/remote-label=2000 --mtu 9000")
	add.ArgsUsage = "NAME [SEGMENT SEGMENT]"
	add.Action = addSwitch
	return &cli.Command{
		Name:  "switch",
		Usage: "the cross-connects that join two segments here",
		Subcommands: []*cli.Command{
			add,
			listCommand("list the cross-connects, including those made by signalling", (*api.Client).Switches, printSwitches),
			queryCommand("show", kind.arg, "show a cross-connect's segments", (*api.Client).Switch, printSwitch),
			kind.set(), kind.enable(), kind.disable(), kind.delete(),
		},
	}
}

func addSwitch(c *cli.Context) error {
	var doc config.Document
	s := appendZero(&doc.Switches)
	segments := c.Args().Tail()
	// The segments must come either as arguments or in --segments.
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

func printSwitches(p *printer, list []report.Switch) {
	p.row("NAME", "STATE", "SIGNALING", "PSEUDOWIRE", "SEGMENTS (PEER IN/OUT)", "REASON")
	for i := range list {
		s := &list[i]
		var segments string
		for _, seg := range s.Segments {
			segments = join("  ", segments, fmt.Sprintf("%s %s/%s", seg.Peer, cell(seg.Local.Label), cell(seg.Remote.Label)))
		}
		p.row(s.Name, stateText(s.Condition), s.Signaling, cell(pseudowireOf(s)), cell(segments), reasonText(s.Condition))
	}
}

// pseudowireOf names the pseudowire that a cross-connect is a part of.
func pseudowireOf(s *report.Switch) string {
	if s.Config != nil {
		return s.Config.Segments[0].String() + " " + s.Config.Segments[1].String()
	}
	return join(" ", optional("%s", s.Source), optional("to %s", s.Target), optional("id %d", s.ID))
}

func printSwitch(p *printer, s report.Switch) {
	p.field("Switch", s.Name)
	p.condition(s.Condition)
	p.field("Signaling", s.Signaling)
	if s.Config != nil {
		p.field("Settings", nonDefaults(s.Config))
	} else {
		p.field("Pseudowire", pseudowireOf(&s))
	}
	for _, seg := range s.Segments {
		p.line("")
		about := join(", ", seg.FEC, optional("path %d", seg.Path), when(seg.Stale, "stale"))
		p.line("Segment with %s: %s", seg.Peer, cell(about))
		printEnds(p, seg.Local, seg.Remote)
	}
}
