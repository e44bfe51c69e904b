package main

import (
	"context"
	"encoding/json"
	"errors"
	"strconv"

	"github.com/urfave/cli/v2"

	"github.com/mspw/mspw/internal/api"
	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/report"
)

// objectKind describes a kind of provisioned object, such as a peer.
// Its methods build the subcommands that all kinds share: add, set, enable, disable and delete.
type objectKind struct {
	word      string                               // what the help calls it
	arg       string                               // the argument that names one, such as NAME
	usage     map[string]string                    // the help for each key's flag
	addObject func(*config.Document) config.Object // appends an empty object to the document, and returns it
	addName   func(*config.Names) any              // appends an empty name, and returns a pointer to it
}

// appendZero appends a zero value to the list and returns a pointer to it.
func appendZero[T any](list *[]T) *T {
	*list = append(*list, *new(T))
	return &(*list)[len(*list)-1]
}

func (k objectKind) flags() []cli.Flag {
	return fieldFlags(config.Fields(k.addObject(&config.Document{})), k.usage)
}

// names parses the arguments as names of objects, and leaves out repeated ones.
func (k objectKind) names(c *cli.Context) (names config.Names, err error) {
	seen := map[string]bool{}
	for _, arg := range c.Args().Slice() {
		if seen[arg] {
			continue
		}
		seen[arg] = true
		if err := readArg(k.addName(&names), arg); err != nil {
			return names, err
		}
	}
	return names, nil
}

func (k objectKind) add(example string) *cli.Command {
	return &cli.Command{
		Name:        "add",
		Usage:       "add a " + k.word,
		ArgsUsage:   k.arg,
		Description: example,
		Flags:       k.flags(),
		Action: func(c *cli.Context) error {
			var doc config.Document
			return create(c, &doc, k.addObject(&doc))
		},
	}
}

// create fills o, which is in doc, from the command line, and adds it.
func create(c *cli.Context, doc *config.Document, o config.Object) error {
	fields := config.Fields(o)
	if err := readArg(fields[0].Value.Addr().Interface(), c.Args().First()); err != nil {
		return err
	}
	if _, err := readFlags(c, fields[1:]); err != nil {
		return err
	}
	if _, err := readPasswordFlags(c, o); err != nil {
		return err
	}
	if faults, invalid := errors.AsType[config.Faults](doc.Validate()); invalid {
		// A fault's message starts with its key. Here each key but the first is a flag.
		for i, f := range faults {
			if f.Key != fields[0].Key {
				faults[i].Message = "--" + f.Message
			}
		}
		return usageError{faults}
	}
	return edit(c, config.Edit{Put: *doc, Create: true})
}

func (k objectKind) set() *cli.Command {
	return &cli.Command{
		Name:        "set",
		Usage:       "change some settings of a " + k.word + " and keep the rest",
		ArgsUsage:   k.arg + "...",
		Description: `It takes the flags of add. An empty value, as in --flag "", restores the default.`,
		Flags:       k.flags(),
		Action: func(c *cli.Context) error {
			o := k.addObject(&config.Document{})
			set, err := readFlags(c, config.Fields(o)[1:])
			if err != nil {
				return err
			}
			if len(set) == 0 {
				return usagef("give a flag to change: see `%s --help`", c.Command.HelpName)
			}
			values := map[string]json.RawMessage{}
			for _, f := range set {
				values[f.Key], err = json.Marshal(f.Value.Interface())
				if err != nil {
					return err
				}
			}
			passwords, err := readPasswordFlags(c, o)
			if err != nil {
				return err
			}
			for _, password := range passwords {
				values[password.FileKey()], _ = json.Marshal(password.File) // encoding a string cannot fail
				values[password.Key], _ = json.Marshal(password.Text)
			}
			return k.patch(c, values)
		},
	}
}

func (k objectKind) enable() *cli.Command {
	return k.setDisabled("enable", "put a disabled "+k.word+" back in service", false)
}

func (k objectKind) disable() *cli.Command {
	return k.setDisabled("disable", "take a "+k.word+" out of service and keep its settings", true)
}

func (k objectKind) setDisabled(verb, usage string, disabled bool) *cli.Command {
	return &cli.Command{
		Name:      verb,
		Usage:     usage,
		ArgsUsage: k.arg + "...",
		Action: func(c *cli.Context) error {
			return k.patch(c, map[string]json.RawMessage{"disabled": strconv.AppendBool(nil, disabled)})
		},
	}
}

func (k objectKind) patch(c *cli.Context, values map[string]json.RawMessage) error {
	names, err := k.names(c)
	if err != nil {
		return err
	}
	diff, err := client(c).Patch(c.Context, api.Patch{Names: names, Set: values})
	if err != nil {
		return err
	}
	return present(c, diff, printChanges)
}

func (k objectKind) delete() *cli.Command {
	return &cli.Command{
		Name:      "delete",
		Usage:     "delete a " + k.word + ", or several: all of them or none",
		ArgsUsage: k.arg + "...",
		Action: func(c *cli.Context) error {
			names, err := k.names(c)
			if err != nil {
				return err
			}
			return edit(c, config.Edit{Delete: names})
		},
	}
}

func edit(c *cli.Context, e config.Edit) error {
	diff, err := client(c).Edit(c.Context, e)
	if err != nil {
		return err
	}
	return present(c, diff, printChanges)
}

// listCommand makes the list subcommand of a kind of object that has a state.
func listCommand[T any](
	usage string, list func(*api.Client, context.Context, report.Filter) ([]T, error), format func(*printer, []T),
) *cli.Command {
	return &cli.Command{
		Name:  "list",
		Usage: usage,
		Flags: []cli.Flag{
			&cli.StringFlag{Name: "state", Usage: "only those in this `STATE`: up, down, standby or disabled"},
			peerFilterFlag(),
		},
		Action: func(c *cli.Context) error {
			filter, err := readFilter(c)
			if err != nil {
				return err
			}
			stop := progress(c, "asking the daemon")
			rows, err := list(client(c), c.Context, filter)
			stop()
			if err != nil {
				return err
			}
			return present(c, rows, format)
		},
	}
}

func peerFilterFlag() cli.Flag {
	return &cli.StringFlag{Name: "peer", Usage: "only those that use the peer at `ADDRESS`"}
}

func readFilter(c *cli.Context) (filter report.Filter, err error) {
	filter.State, err = report.ParseState(c.String("state"))
	if err != nil {
		return filter, usagef("--state: %w", err)
	}
	if err := config.Parse(&filter.Peer, c.String("peer")); err != nil {
		return filter, usagef("--peer: %w", err)
	}
	return filter, nil
}

// queryCommand makes a command that asks the daemon about its one argument.
func queryCommand[K, T any](
	name, arg, usage string, get func(*api.Client, context.Context, K) (T, error), format func(*printer, T),
) *cli.Command {
	return &cli.Command{
		Name:      name,
		Usage:     usage,
		ArgsUsage: arg,
		Action: func(c *cli.Context) error {
			var key K
			if err := readArg(&key, c.Args().First()); err != nil {
				return err
			}
			value, err := get(client(c), c.Context, key)
			if err != nil {
				return err
			}
			return present(c, value, format)
		},
	}
}
