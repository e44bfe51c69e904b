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
	return join(", ", workingText(f.Tunnels, "tunnels", f.UnreachedPeers), workingText(f.Ports, "ports", f.FailedPorts))
}

func workingText[T any](count report.Count, what string, failed []T) string {
	names := join(", ", joinAll(", ", failed), when(len(failed) < count.Total-count.Up, "..."))
	return join(" ", fmt.Sprintf("%d/%d %s", count.Up, count.Total, what), optional("(not %s)", names))
}
