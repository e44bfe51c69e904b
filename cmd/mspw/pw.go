package main

import (
	"github.com/urfave/cli/v2"

	"github.com/mspw/mspw/internal/api"
	"github.com/mspw/mspw/internal/config"
)

func pwCommand() *cli.Command {
	kind := objectKind{
		word:      "pseudowire",
		arg:       "NAME",
		addObject: func(d *config.Document) config.Object { return appendZero(&d.Pseudowires) },
		addName:   func(names *config.Names) any { return appendZero(&names.Pseudowires) },
		usage: map[string]string{
			"description":       "`TEXT` that is signalled to the far end, 80 bytes at most",
			"interface":         "the `NAME` of the customer's interface",
			"vlan":              "carry only the VLAN with this `ID` (default: the whole port)",
			"type":              "the PW `TYPE`: ethernet, ethernet-tagged or ip (default: ethernet)",
			"signaling":         "the `KIND` of signalling: ms-pw, pwid, aii or static (default: ms-pw)",
			"remote":            "the `ADDRESS` of the far end; for pwid and static, of the peer",
			"id":                "the `NUMBER` that both ends share",
			"disabled":          "keep it out of service",
			"agi":               "FEC 129: the group's `IDENTIFIER`, such as 65001:10",
			"saii":              "FEC 129: this end's `IDENTIFIER`, such as 65001:198.51.100.1:7",
			"taii":              "FEC 129: the far end's `IDENTIFIER`; the target of single-sided provisioning has none",
			"local-label":       "static: the `LABEL` that frames arrive with",
			"remote-label":      "static: the `LABEL` that frames are sent with",
			"role":              "the `ROLE` in placement: active, passive or elected (default: elected)",
			"ttl":               "the largest `NUMBER` of hops that signalling may take (default: 16); with standard signalling, the hops to the far end for --vccv-bfd without a control word",
			"bandwidth":         "the `RATE` to reserve along the path, such as 100M",
			"reverse-bandwidth": "the `RATE` to reserve towards this end (default: that of --bandwidth)",
			"explicit-route":    "the `HOPS` to go through, in order; one is strict unless it starts with loose:",
			"backup":            "ms-pw: the `KIND` of backup path: none, any or disjoint (default: none)",
			"backup-remote":     "pwid, aii: the `ADDRESS` of the backup's peer (default: the primary's)",
			"backup-id":         "pwid: the backup's ID, a `NUMBER` (default: the primary's)",
			"backup-taii":       "aii: the `IDENTIFIER` of the backup's far end (default: the primary's)",
			"revert":            "go back to the primary path once it has been healthy for this `TIME`, such as 30s (default: never)",
			"vccv-bfd":          "run BFD inside the pseudowire, from end to end, at this `INTERVAL` (RFC 5885; default: off)",
			"mtu":               "the MTU to signal, in `BYTES` (default: the interface's)",
			"ignore-mtu":        "come up even if the two ends' MTUs differ",
			"control-word":      "whether to offer the control word: `on|off` (default: on)",
			"sequencing":        "number frames, and drop those out of order (RFC 4385)",
			"flow-label":        "the `DIRECTION` of flow labels (RFC 6391): off, transmit, receive or both (default: off)",
			"request-vlan":      "ask the far end to write our VLAN ID (RFC 4448)",
			"status-tlv":        "turn the status TLV `on|off`; without it, a fault withdraws the label (default: on)",
			"propagate-fault":   "take the port down when the far end has a fault",
		},
	}
	return &cli.Command{
		Name:    "pw",
		Aliases: []string{"pseudowire"},
		Usage:   "the pseudowires that end here",
		Subcommands: []*cli.Command{
			kind.add("mspw pw add acme --interface eth1 --remote 198.51.100.4 --id 42 --backup disjoint\n" +
				"mspw pw add bolt --interface eth2 --vlan 10 --signaling pwid --remote 198.51.100.2 --id 100\n" +
				"mspw pw add cask --interface eth3 --signaling aii --saii 65001:198.51.100.1:7 --taii 65002:198.51.100.4:7"),
			listCommand("list the pseudowires", (*api.Client).Pseudowires, printPseudowires),
			queryCommand("show", kind.arg, "show both ends of a pseudowire, its paths, and why it is down", (*api.Client).Pseudowire, printPseudowire),
			kind.set(), kind.enable(), kind.disable(),
			{Name: "switchover", Usage: "move a pseudowire's traffic to its standby path", ArgsUsage: kind.arg, Action: switchover},
			pingCommand(), traceCommand(), kind.delete(),
		},
	}
}

func switchover(c *cli.Context) error {
	var name string
	if err := readArg(&name, c.Args().First()); err != nil {
		return err
	}
	if err := client(c).Switchover(c.Context, name); err != nil {
		return err
	}
	return printResult(c, "pseudowire %s has moved to its other path", name)
}
