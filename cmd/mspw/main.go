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
		ExitErrHandler:            func(*cli.Context, error) {}, // execute exits, not the library
	}
	var finish func([]*cli.Command)
	finish = func(list []*cli.Command) {
		for _, cmd := range list {
			cmd.HideHelpCommand = true // "help" and "h" are good names for a pseudowire
			for _, flag := range commonFlags() {
				if cmd.Subcommands == nil && findFlag(cmd.Flags, flag.Names()[0]) == nil {
					cmd.Flags = append(cmd.Flags, flag)
				}
			}
			cmd.OnUsageError = func(_ *cli.Context, err error, _ bool) error { return usageError{err} }
			finish(cmd.Subcommands)
		}
	}
	finish(app.Commands)
	return app
}

func commonFlags() []cli.Flag {
	return []cli.Flag{
		&cli.StringFlag{Name: "socket", Value: api.DefaultSocket, EnvVars: []string{"MSPW_SOCKET"}, Usage: "the daemon's control socket at `PATH`"},
		&cli.BoolFlag{Name: "json", Usage: "write JSON", DisableDefaultText: true},
	}
}

// execute runs one command line and returns its exit status.
func execute(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	app := newApp()
	app.Reader, app.Writer, app.ErrWriter = stdin, stdout, stderr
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
	status := exitFailed
	if _, wrong := errors.AsType[usageError](err); wrong {
		status = exitUsage
	} else if coded, ok := errors.AsType[cli.ExitCoder](err); ok && coded.ExitCode() == exitUsage {
		status = exitUsage
	}
	if _, shown := errors.AsType[shownError](err); line.json && !shown {
		_ = writeJSON(stdout, describeFailure(err)) // the same goes to stderr
	}
	for text := range strings.SplitSeq(err.Error(), "\n") {
		fmt.Fprintf(stderr, "mspw: %s\n", printable(text))
	}
	return status
}

// usageError is a command line that is wrong whatever state the daemon is in.
type usageError struct{ error }

func (e usageError) Unwrap() error { return e.error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// shownError is a failure whose result is on standard output already.
type shownError struct{ error }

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

// client returns a client of the daemon that says, once, if its answers are stale.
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
