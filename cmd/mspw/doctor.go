package main

import (
	"cmp"
	"errors"
	"os"
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/mspw/mspw/internal/doctor"
)

// serviceConfig is the file that the systemd unit gives to run.
const serviceConfig = "/etc/mspw/mspw.yaml"

func doctorCommand() *cli.Command {
	return &cli.Command{
		Name:  "doctor",
		Usage: "check this machine, and say how to fix what is wrong",
		Description: "It works with or without a daemon; with one, it also checks that the core's MTU is enough for the pseudowires, " +
			"and that the echo or BFD would find a silent failure. " +
			"In a cluster it says what a crash would cost, and compares the members' settings and fitness. " +
			"It takes its settings as run does, and by default from " + serviceConfig + " if that exists. " +
			"The exit status is 1 if a check failed, and 0 if there are only warnings.",
		Flags: settingsFlags("router-id", "data-dir", "dataplane", "labels", "core-interfaces", "floating-interface", "witness"),
		Action: func(c *cli.Context) error {
			if _, err := os.Stat(serviceConfig); err == nil && cmp.Or(c.String("config"), os.Getenv(envName("config"))) == "" {
				_ = c.Set("config", serviceConfig) // the flag exists, and takes any text
			}
			s, err := readSettings(c)
			if err != nil {
				return err
			}
			stop := progress(c, "checking")
			findings := doctor.Run(c.Context, s.node())
			stop()
			interrupted := c.Err()
			err = present(c, findings, printFindings)
			if err := cmp.Or(interrupted, err); err != nil {
				return err
			}
			if slices.ContainsFunc(findings, func(f doctor.Finding) bool { return f.Result == doctor.Failed }) {
				return reportedError{errors.New("a check failed")}
			}
			return nil
		},
	}
}

func printFindings(p *printer, findings []doctor.Finding) {
	for _, f := range findings {
		p.row(choose(f.Result == doctor.Failed, "FAILED", string(f.Result)), f.Check, f.Detail)
		if f.Remedy != "" {
			p.row("", "", "to fix: "+f.Remedy)
		}
	}
}
