package main

import (
	"fmt"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/mspw/mspw/internal/config"
)

// commandLine is a parsed command line. We allow flags anywhere, but the library stops
// reading them at the first argument. So we sort the words before we pass them to it.
type commandLine struct {
	path       []string // the command and its subcommands, such as mspw pw add
	flags      []string // each with its value, as in --id=42
	args       []string
	json, help bool
}

// ordered returns the words in the order that the library expects.
func (l *commandLine) ordered() []string {
	if l.help {
		return slices.Concat(l.path, []string{"--help"})
	}
	return slices.Concat(l.path, l.flags, []string{"--"}, l.args)
}

func (l *commandLine) name() string { return strings.Join(l.path, " ") }

func parseLine(app *cli.App, words []string) (*commandLine, error) {
	l := &commandLine{path: []string{app.Name}, json: slices.Contains(words, "--json")}
	cmd := &cli.Command{Subcommands: app.Commands}
	for len(words) > 0 {
		word := words[0]
		words = words[1:]
		switch {
		case word == "--" && cmd.Subcommands == nil:
			l.args = append(l.args, words...)
			words = nil
		case word == "--help", word == "-h", word == "help" && cmd.Subcommands != nil:
			l.help = true
		case word == "--version" && len(l.path) == 1:
			words = append([]string{"version"}, words...)
		case len(word) > 1 && word[0] == '-':
			n, err := l.addFlag(slices.Concat(cmd.Flags, app.Flags), word, words)
			if err != nil {
				return l, err
			}
			words = words[n:]
		case cmd.Subcommands == nil:
			l.args = append(l.args, word)
		default:
			i := slices.IndexFunc(cmd.Subcommands, func(sub *cli.Command) bool { return sub.HasName(word) })
			if i < 0 {
				return l, usagef("%q is not a command of %s: %s", word, l.name(), suggestCommand(cmd, word))
			}
			cmd = cmd.Subcommands[i]
			l.path = append(l.path, cmd.Name)
		}
	}
	switch {
	case l.help:
		return l, nil
	case cmd.Subcommands != nil:
		return l, usagef("%s needs a command: %s; see `%s --help`", l.name(), suggestCommand(cmd, ""), l.name())
	}
	return l, l.checkArgs(cmd.ArgsUsage)
}

// addFlag adds the flag in word. It returns 1 if it took the flag's value from rest, and otherwise 0.
func (l *commandLine) addFlag(known []cli.Flag, word string, rest []string) (int, error) {
	name, _, hasValue := strings.Cut(strings.TrimLeft(word, "-"), "=")
	flag := findFlag(known, name)
	if flag == nil {
		var names []string
		for _, f := range known {
			names = append(names, f.Names()...)
		}
		hint := fmt.Sprintf("see `%s --help`", l.name())
		if near := config.Nearest(name, names); near != "" {
			hint = "did you mean --" + near + "?"
		}
		return 0, usagef("%s has no flag --%s: %s", l.name(), name, hint)
	}
	if hasValue || !takesValue(flag) {
		l.flags = append(l.flags, word)
		return 0, nil
	}
	if len(rest) == 0 || strings.HasPrefix(rest[0], "--") {
		return 0, usagef("--%s needs a value", name)
	}
	l.flags = append(l.flags, word+"="+rest[0])
	return 1, nil
}

// checkArgs compares the number of arguments with a usage such as "NAME [SEGMENT SEGMENT]" or "NAME...".
func (l *commandLine) checkArgs(usage string) error {
	required, _, _ := strings.Cut(usage, "[")
	least := len(strings.Fields(required))
	most := len(strings.Fields(usage))
	switch n := len(l.args); {
	case n == least, n == most, n > most && strings.HasSuffix(usage, "..."):
		return nil
	case n < most:
		return usagef("an argument is missing: %s %s", l.name(), usage)
	case slices.Contains([]string{"true", "false", "on", "off"}, l.args[n-1]):
		return usagef("unexpected argument %q: a flag that needs no value takes one only as --flag=false", l.args[n-1])
	default:
		return usagef("unexpected argument %q: %s", l.args[most], strings.TrimSpace(l.name()+" "+usage))
	}
}

func takesValue(flag cli.Flag) bool {
	documented, ok := flag.(cli.DocGenerationFlag)
	return ok && documented.TakesValue()
}

func findFlag(flags []cli.Flag, name string) cli.Flag {
	if i := slices.IndexFunc(flags, func(f cli.Flag) bool { return slices.Contains(f.Names(), name) }); i >= 0 {
		return flags[i]
	}
	return nil
}

func suggestCommand(cmd *cli.Command, word string) string {
	var names []string
	for _, sub := range cmd.VisibleCommands() {
		names = append(names, sub.Name)
	}
	if near := config.Nearest(word, names); near != "" {
		return "did you mean " + near + "?"
	}
	return "choose from " + strings.Join(names, ", ")
}
