// Command mspw is a multi-segment pseudowire provider edge: the daemon and its command line.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/urfave/cli/v2"

	"github.com/mspw/mspw/internal/api"
	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/node"
)

// The exit statuses, besides zero.
const (
	exitFailed = 1
	exitUsage  = 2
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	status := execute(ctx, os.Args[1:], os.Stdin, os.Stdout, os.Stderr)
	stop()
	os.Exit(status)
}

func commands() []*cli.Command {
	return []*cli.Command{
		demoCommand(), runCommand(node.Run), statusCommand(), eventsCommand(),
		peerCommand(), routeCommand(), pwCommand(), switchCommand(),
		applyCommand(), exportCommand(), clusterCommand(), doctorCommand(), purgeCommand(), versionCommand(),
	}
}

func newApp() *cli.App {
	app := &cli.App{
		Name:                      "mspw",
		HelpName:                  "mspw",
		Usage:                     "a provider edge for multi-segment pseudowires",
		UsageText:                 "mspw [--socket PATH] [--json] COMMAND ...",
		Flags:                     commonFlags(),
		Commands:                  commands(),
		HideHelpCommand:           true,
		DisableSliceFlagSeparator: true,
		ExitErrHandler:            func(*cli.Context, error) {}, // stops the library from exiting; execute chooses the status
	}
	prepareCommands(app.Commands)
	return app
}

// prepareCommands gives commands and their subcommands the flags and the error handling that they all share.
func prepareCommands(commands []*cli.Command) {
	for _, cmd := range commands {
		cmd.HideHelpCommand = true // so that a pseudowire may be named "help" or "h"
		for _, flag := range commonFlags() {
			if cmd.Subcommands == nil && findFlag(cmd.Flags, flag.Names()[0]) == nil {
				cmd.Flags = append(cmd.Flags, flag)
			}
		}
		cmd.OnUsageError = func(_ *cli.Context, err error, _ bool) error { return usageError{err} }
		prepareCommands(cmd.Subcommands)
	}
}

func commonFlags() []cli.Flag {
	return []cli.Flag{
		&cli.StringFlag{
			Name:    "socket",
			Value:   api.DefaultSocket,
			EnvVars: []string{"MSPW_SOCKET"},
			Usage:   "the daemon's control socket at `PATH`",
		},
		&cli.BoolFlag{Name: "json", Usage: "write JSON", DisableDefaultText: true},
	}
}

// execute runs one command line and returns its exit status.
func execute(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	app := newApp()
	app.Reader = stdin
	app.Writer = stdout
	app.ErrWriter = stderr
	if len(args) > 1 && args[0] == completeWord {
		complete(ctx, app, args[1:], stdout)
		return 0
	}
	line, err := parseLine(app, args)
	if err == nil {
		err = app.RunContext(ctx, line.ordered())
	}
	if err == nil {
		return 0
	}
	if errors.Is(err, context.Canceled) || errors.Is(err, context.Cause(ctx)) {
		err = errors.New("interrupted; a change that was already sent may still take effect")
	}
	if _, reported := errors.AsType[reportedError](err); line.json && !reported {
		_ = writeJSON(stdout, describeFailure(err)) // if this fails, standard error still has the message
	}
	for text := range strings.SplitSeq(err.Error(), "\n") {
		fmt.Fprintf(stderr, "mspw: %s\n", printable(text))
	}
	return exitStatus(err)
}

// exitStatus returns the exit status of a command that failed.
func exitStatus(err error) int {
	if _, ok := errors.AsType[usageError](err); ok {
		return exitUsage
	}
	if coded, ok := errors.AsType[cli.ExitCoder](err); ok && coded.ExitCode() == exitUsage {
		return exitUsage
	}
	return exitFailed
}

// usageError reports a command line that is wrong whatever state the daemon is in.
type usageError struct{ error }

func (e usageError) Unwrap() error { return e.error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// reportedError is a failure of a command that has already written its result, so --json must not write a second object.
type reportedError struct{ error }

// failure is an error as --json writes it.
type failure struct {
	api.Failure
	Lines config.FileFaults `json:"lines,omitempty"`
}

func describeFailure(err error) failure {
	var f failure
	f.Error, _, _ = strings.Cut(err.Error(), "\n")
	f.Faults, _ = errors.AsType[config.Faults](err)
	f.Lines, _ = errors.AsType[config.FileFaults](err)
	return f
}

// client returns a client of the daemon. It warns once if the answers are stale.
func client(c *cli.Context) *api.Client {
	daemon := api.NewClient(socketPath(c))
	warned := false
	daemon.OnStale = func(reason string) {
		if !warned {
			warned = true
			warn(c, "this is one member's own view and may be stale: %s", reason)
		}
	}
	return daemon
}

func socketPath(c *cli.Context) string {
	if path := c.String("socket"); path != "" {
		return path
	}
	return api.DefaultSocket
}

func warn(c *cli.Context, format string, args ...any) {
	fmt.Fprintf(c.App.ErrWriter, "mspw: warning: %s\n", printable(fmt.Sprintf(format, args...)))
}
