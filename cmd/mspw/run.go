package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"runtime/debug"

	"github.com/urfave/cli/v2"

	"github.com/mspw/mspw/internal/api"
	"github.com/mspw/mspw/internal/node"
	"github.com/mspw/mspw/stitch"
)

func runCommand(run func(context.Context, node.Config) error) *cli.Command {
	return &cli.Command{
		Name:  "run",
		Usage: "run the daemon in the foreground",
		Description: "Each flag can also be a key of the --config file, or a variable such as MSPW_ROUTER_ID. " +
			"A flag overrides a variable, and a variable overrides the file. With --json the log is JSON. " +
			"Stopping the daemon does not stop forwarding; mspw purge does.",
		Flags: settingsFlags(),
		Action: func(c *cli.Context) error {
			s, err := readSettings(c)
			if err != nil {
				return err
			}
			if err := s.check(); err != nil {
				return err
			}
			cfg := s.node()
			options := &slog.HandlerOptions{Level: s.LogLevel}
			cfg.Log = slog.New(slog.NewTextHandler(c.App.ErrWriter, options))
			if c.Bool("json") {
				cfg.Log = slog.New(slog.NewJSONHandler(c.App.ErrWriter, options))
			}
			reportToSystemd(&cfg)
			// A panic would exit with 2, which means wrong usage and is not restarted. This makes it end with SIGABRT.
			debug.SetTraceback("crash")
			err = run(c.Context, cfg)
			if c.Err() != nil && (errors.Is(err, context.Canceled) || errors.Is(err, context.Cause(c.Context))) {
				return nil // a daemon that stops on a signal has not failed
			}
			return err
		},
	}
}

func purgeCommand() *cli.Command {
	return &cli.Command{
		Name:  "purge",
		Usage: "remove everything that mspw put in the kernel, which stops forwarding",
		Description: "The daemon must be stopped. The data directory is kept, " +
			"so the next mspw run installs everything again.",
		Flags: settingsFlags("socket"),
		Action: func(c *cli.Context) error {
			s, err := readSettings(c)
			if err != nil {
				return err
			}
			running, err := api.Running(s.Socket)
			if err != nil {
				return err
			}
			if running {
				return fmt.Errorf("a daemon is running at %s and would put everything back: stop it first", s.Socket)
			}
			if err := stitch.Purge(); err != nil {
				return err
			}
			return printResult(c, "mspw's kernel state is removed")
		},
	}
}
