package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/mspw/mspw/internal/api"
	"github.com/mspw/mspw/internal/config"
)

// completeWord starts the command line of the scripts in cmd/mspw/packaging. The library's own
// completion is not used, since it runs the command if the line holds "--".
const completeWord = "__complete"

// complete writes what the last of the words might be. If it writes nothing, the shell offers files.
func complete(ctx context.Context, app *cli.App, words []string, out io.Writer) {
	typed, partial := words[:len(words)-1], words[len(words)-1]
	cmd, noun, socket := &cli.Command{Subcommands: app.Commands, Flags: app.Flags}, "", cmp.Or(os.Getenv(variable("socket")), api.DefaultSocket)
	for i := 0; i < len(typed); i++ {
		if sub := cmd.Command(typed[i]); sub != nil {
			noun, cmd = cmd.Name, sub
		} else if path, ok := strings.CutPrefix(typed[i], "--socket="); ok {
			socket = path
		} else if strings.HasPrefix(typed[i], "-") && takesValue(findFlag(append(commonFlags(), cmd.Flags...), strings.TrimLeft(typed[i], "-"))) {
			if i++; i == len(typed) {
				return
			} else if typed[i-1] == "--socket" {
				socket = typed[i]
			}
		}
	}
	var choices []string
	switch {
	case strings.HasPrefix(partial, "-"):
		for _, flag := range cmd.VisibleFlags() {
			choices = append(choices, "--"+flag.Names()[0])
		}
	case cmd.Subcommands != nil:
		for _, sub := range cmd.VisibleCommands() {
			choices = append(choices, sub.Name)
		}
	case cmd.ArgsUsage != "" && cmd.Name != "add":
		choices = provisioned(ctx, socket, noun)
	}
	for _, choice := range choices {
		if strings.HasPrefix(choice, partial) {
			fmt.Fprintln(out, printable(choice))
		}
	}
}

// provisioned returns the names of a noun's objects, if the daemon is quick to tell.
func provisioned(ctx context.Context, socket, noun string) (names []string) {
	wanted := map[string]string{
		"peer": config.PeersSection, "route": config.RoutesSection, "pw": config.PseudowiresSection, "switch": config.SwitchesSection,
	}[noun]
	if wanted == "" {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, 3*time.Second)
	defer cancel()
	doc, _ := api.NewClient(socket).Export(ctx) // an error has no place in the middle of a line
	for o := range doc.All() {
		if section, name := o.Key(); section == wanted {
			names = append(names, name)
		}
	}
	return names
}
