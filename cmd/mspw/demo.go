package main

import (
	"os/signal"
	"syscall"

	"github.com/urfave/cli/v2"

	"github.com/mspw/mspw/internal/demo"
)

func demoCommand() *cli.Command {
	return &cli.Command{
		Name:  "demo",
		Usage: "show a protected pseudowire across two autonomous systems, on this machine",
		Description: "Builds six PEs in network namespaces, signals a pseudowire with a disjoint backup, sends real\n" +
			"packets, and counts the frames lost when a link is cut and when a switching PE goes silent.\n" +
			"The daemons have default settings. Needs root, and leaves nothing behind.",
		Flags: []cli.Flag{
			&cli.BoolFlag{Name: "keep", Usage: "stay up until interrupted, and print commands to try", DisableDefaultText: true},
		},
		Action: func(c *cli.Context) error {
			// A closed terminal or pipe must clean up as Ctrl-C does.
			ctx, stop := signal.NotifyContext(c.Context, syscall.SIGHUP, syscall.SIGPIPE)
			defer stop()
			return demo.Run(ctx, demo.Options{Keep: c.Bool("keep"), JSON: c.Bool("json"), Out: c.App.Writer, Log: c.App.ErrWriter})
		},
	}
}
