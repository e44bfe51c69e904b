package main

import (
	"fmt"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/mspw/mspw/internal/report"
)

func listMembers(c *cli.Context) error {
	members, err := client(c).Members(c.Context)
	if err != nil {
		return err
	}
	return present(c, members, printMembers)
}

func printMembers(p *printer, members []report.Member) {
	p.row("NAME", "ADDRESS", "LEADER", "VOTER", "ALIVE", "FITNESS", "VERSION", "SECRETS")
	for _, m := range members {
		p.row(m.Name, cell(m.Address), yesNo(m.Leader), yesNo(m.Voter), yesNo(m.Alive),
			fitnessText(&m), cell(m.Version), cell(strings.Join(m.Secrets, ",")))
	}
	if !slices.ContainsFunc(members, func(m report.Member) bool { return m.Settings != nil }) {
		return
	}
	p.line("")
	p.row("NAME", "SETTINGS")
	for _, m := range members {
		if m.Settings != nil {
			p.row(m.Name, join(" ", strings.Join(m.Settings.Flags(), " "), optional("--without-quorum %s", m.WithoutQuorum)))
		}
	}
}

// fitnessText counts a member's working tunnels and customer ports, and names those that have failed.
func fitnessText(m *report.Member) string {
	f := m.Fitness
	switch {
	case m.Stopped:
		return "stopped"
	case m.Witness:
		return "witness"
	case f == nil:
		return "-"
	}
	counts := fmt.Sprintf("%d/%d tunnels, %d/%d ports", f.Tunnels.Up, f.Tunnels.Total, f.Ports.Up, f.Ports.Total)
	failed := join(", ", joinAll(", ", f.UnreachedPeers), joinAll(", ", f.FailedPorts))
	return join(" ", counts, optional("(not %s)", failed))
}
