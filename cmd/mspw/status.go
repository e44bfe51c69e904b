package main

import (
	"fmt"
	"runtime"
	"runtime/debug"

	"github.com/urfave/cli/v2"

	"github.com/mspw/mspw/internal/report"
)

func statusCommand() *cli.Command {
	return &cli.Command{
		Name:  "status",
		Usage: "show a summary of the PE and of this member",
		Action: func(c *cli.Context) error {
			status, err := client(c).Status(c.Context)
			if err != nil {
				return err
			}
			return present(c, status, printStatus)
		},
	}
}

func printStatus(p *printer, s report.Status) {
	up := func(c report.Count) string { return fmt.Sprintf("%d of %d up", c.Up, c.Total) }
	p.field("Router ID", s.RouterID.String(), optional("AS %d", s.AS))
	p.field("Ready", yesNo(s.Ready))
	p.field("Role", s.Role, when(s.Witness, "a witness"), when(s.WithoutQuorum, "still serving"), when(s.Stale && !s.WithoutQuorum, "with no leader: the counts may be stale"))
	p.field("Reason", s.Reason)
	for _, difference := range s.Differences {
		p.field("Settings differ", difference)
	}
	p.field("Data plane", s.Dataplane)
	p.field("Started", formatTime(s.Started))
	p.field("Peers", up(s.Peers))
	p.field("Pseudowires", up(s.Pseudowires))
	p.field("Switched", up(s.Switched))
	p.field("Labels", fmt.Sprintf("%d of %d used", s.LabelsUsed, s.LabelsTotal), optional("from %s", s.LabelRange))
}

func eventsCommand() *cli.Command {
	return &cli.Command{
		Name:        "events",
		Usage:       "follow changes of state until interrupted",
		Description: "With --json, each event is an object on a line of its own.",
		Action: func(c *cli.Context) error {
			for event, err := range client(c).Events(c.Context) {
				if err != nil {
					return err
				}
				if c.Bool("json") {
					err = encodeJSON(c.App.Writer, event, "")
				} else {
					err = present(c, event, printEvent)
				}
				if err != nil {
					return err
				}
			}
			return nil
		},
	}
}

func printEvent(p *printer, e report.Event) {
	what := join(" ", e.Kind, e.Name, eventState(e))
	p.line("%s  %s", eventTime(e), join(": ", what, reasonText(e.Condition)))
}

// eventState returns the new state and, if a pseudowire is up and wants a backup, whether it has one.
func eventState(e report.Event) string {
	return join(", ", stateText(e.Condition), when(e.State == report.Up, e.Protection))
}

func eventTime(e report.Event) string { return e.Time.Local().Format("2006-01-02T15:04:05.000Z07:00") }

// build is what `mspw version` reports.
type build struct {
	Version  string `json:"version"`
	Commit   string `json:"commit,omitzero"`
	Go       string `json:"go"`
	Platform string `json:"platform"`
}

func thisBuild() build {
	b := build{Version: "(devel)", Go: runtime.Version(), Platform: runtime.GOOS + "/" + runtime.GOARCH}
	if info, ok := debug.ReadBuildInfo(); ok {
		b.Version = info.Main.Version
		for _, setting := range info.Settings {
			if setting.Key == "vcs.revision" {
				b.Commit = setting.Value
			}
		}
	}
	return b
}

func versionCommand() *cli.Command {
	return &cli.Command{
		Name:  "version",
		Usage: "show this binary's version",
		Action: func(c *cli.Context) error {
			return present(c, thisBuild(), func(p *printer, b build) {
				p.line("mspw %s (%s)", b.Version, join(", ", optional("commit %.12s", b.Commit), b.Go, b.Platform))
			})
		},
	}
}
