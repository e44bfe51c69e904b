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

// complete writes the completions of the last word, one on each line. If it writes none, the shell offers files.
func complete(ctx context.Context, app *cli.App, words []string, out io.Writer) {
	typed := words[:len(words)-1]
	partial := words[len(words)-1]
	cmd := &cli.Command{Subcommands: app.Commands, Flags: app.Flags}
	var parent string // the name of the command above cmd, such as "pw"
	socket := cmp.Or(os.Getenv(envName("socket")), api.DefaultSocket)
	for len(typed) > 0 {
		word := typed[0]
		typed = typed[1:]
		if sub := cmd.Command(word); sub != nil {
			parent = cmd.Name
			cmd = sub
		} else if path, ok := strings.CutPrefix(word, "--socket="); ok {
			socket = path
		} else if isFlagWithValue(cmd, word) {
			if len(typed) == 0 {
				return // the last word is the flag's value, which we do not complete
			}
			if word == "--socket" {
				socket = typed[0]
			}
			typed = typed[1:]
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
		choices = provisionedNames(ctx, socket, parent)
	}
	for _, choice := range choices {
		if strings.HasPrefix(choice, partial) {
			fmt.Fprintln(out, printable(choice))
		}
	}
}

// isFlagWithValue reports whether word is one of cmd's flags that takes the next word as its value.
func isFlagWithValue(cmd *cli.Command, word string) bool {
	flags := append(commonFlags(), cmd.Flags...)
	return strings.HasPrefix(word, "-") && takesValue(findFlag(flags, strings.TrimLeft(word, "-")))
}

// provisionedNames returns the names of the objects that a command such as "pw" manages.
// It returns none if the daemon does not answer in time.
func provisionedNames(ctx context.Context, socket, command string) (names []string) {
	wanted := map[string]string{
		"peer":   config.PeersSection,
		"route":  config.RoutesSection,
		"pw":     config.PseudowiresSection,
		"switch": config.SwitchesSection,
	}[command]
	if wanted == "" {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, 3*time.Second)
	defer cancel()
	doc, _ := api.NewClient(socket).Export(ctx) // an error message would garble the line that the user is typing
	for o := range doc.All() {
		if section, name := o.Key(); section == wanted {
			names = append(names, name)
		}
	}
	return names
}
