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

// noun is a kind of provisioned object. The verbs that change one are the same for all.
type noun struct {
	word  string                               // in sentences
	arg   string                               // what names one
	usage map[string]string                    // of each key's flag
	blank func(*config.Document) config.Object // puts an empty one in the document
	pick  func(*config.Names) any              // appends a name, and returns a pointer to it
}

// last appends a zero value to the list and returns a pointer to it.
func last[T any](list *[]T) *T {
	*list = append(*list, *new(T))
	return &(*list)[len(*list)-1]
}

func (n noun) flags() []cli.Flag {
	return fieldFlags(config.Fields(n.blank(&config.Document{})), n.usage)
}

func (n noun) names(c *cli.Context) (names config.Names, err error) {
	seen := map[string]bool{}
	for _, arg := range c.Args().Slice() {
		if seen[arg] {
			continue
		}
		seen[arg] = true
		if err := readArg(n.pick(&names), arg); err != nil {
			return names, err
		}
	}
	return names, nil
}

func (n noun) add(example string) *cli.Command {
	return &cli.Command{
		Name: "add", Usage: "add a " + n.word, ArgsUsage: n.arg, Description: example, Flags: n.flags(),
		Action: func(c *cli.Context) error {
			var doc config.Document
			return create(c, &doc, n.blank(&doc))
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
	if _, err := loadPassword(c, o); err != nil {
		return err
	}
	if faults, wrong := errors.AsType[config.Faults](doc.Validate()); wrong {
		for i, f := range faults {
			if f.Key != fields[0].Key {
				faults[i].Message = "--" + f.Message // it starts with the key
			}
		}
		return usageError{faults}
	}
	return edit(c, config.Edit{Put: *doc, Create: true})
}

func (n noun) set() *cli.Command {
	return &cli.Command{
		Name: "set", Usage: "change some settings of a " + n.word + " and keep the rest", ArgsUsage: n.arg + "...",
		Description: `It takes the flags of add. An empty value, as in --flag "", restores the default.`,
		Flags:       n.flags(),
		Action: func(c *cli.Context) error {
			o := n.blank(&config.Document{})
			set, err := readFlags(c, config.Fields(o)[1:])
			if err != nil {
				return err
			}
			if len(set) == 0 {
				return usagef("give a flag to change: see `%s --help`", c.Command.HelpName)
			}
			values := map[string]json.RawMessage{}
			for _, f := range set {
				if values[f.Key], err = json.Marshal(f.Value.Interface()); err != nil {
					return err
				}
			}
			if peer, err := loadPassword(c, o); err != nil {
				return err
			} else if peer != nil {
				values["password-file"], _ = json.Marshal(peer.PasswordFile) // a string cannot fail
				values[config.PasswordKey], _ = json.Marshal(peer.Password)
			}
			return n.patch(c, values)
		},
	}
}

func (n noun) enable() *cli.Command {
	return n.setDisabled("enable", "put a disabled "+n.word+" back in service", false)
}

func (n noun) disable() *cli.Command {
	return n.setDisabled("disable", "take a "+n.word+" out of service and keep its settings", true)
}

func (n noun) setDisabled(verb, usage string, disabled bool) *cli.Command {
	return &cli.Command{
		Name: verb, Usage: usage, ArgsUsage: n.arg + "...",
		Action: func(c *cli.Context) error {
			return n.patch(c, map[string]json.RawMessage{"disabled": strconv.AppendBool(nil, disabled)})
		},
	}
}

func (n noun) patch(c *cli.Context, values map[string]json.RawMessage) error {
	names, err := n.names(c)
	if err != nil {
		return err
	}
	diff, err := client(c).Patch(c.Context, api.Patch{Names: names, Set: values})
	if err != nil {
		return err
	}
	return present(c, diff, drawChanges)
}

func (n noun) delete() *cli.Command {
	return &cli.Command{
		Name: "delete", Usage: "delete a " + n.word + ", or several: all of them or none", ArgsUsage: n.arg + "...",
		Action: func(c *cli.Context) error {
			names, err := n.names(c)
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
	return present(c, diff, drawChanges)
}

func listCommand[T any](usage string, list func(*api.Client, context.Context, report.Filter) ([]T, error), draw func(*page, []T)) *cli.Command {
	return &cli.Command{
		Name: "list", Usage: usage,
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
			return present(c, rows, draw)
		},
	}
}

func peerFilterFlag() cli.Flag {
	return &cli.StringFlag{Name: "peer", Usage: "only those that use the peer at `ADDRESS`"}
}

func readFilter(c *cli.Context) (filter report.Filter, err error) {
	if filter.State, err = report.ParseState(c.String("state")); err != nil {
		return filter, usagef("--state: %w", err)
	}
	if err := config.Parse(&filter.Peer, c.String("peer")); err != nil {
		return filter, usagef("--peer: %w", err)
	}
	return filter, nil
}

// queryCommand makes a command that asks the daemon about its one argument.
func queryCommand[K, T any](name, arg, usage string, get func(*api.Client, context.Context, K) (T, error), draw func(*page, T)) *cli.Command {
	return &cli.Command{
		Name: name, Usage: usage, ArgsUsage: arg,
		Action: func(c *cli.Context) error {
			var key K
			if err := readArg(&key, c.Args().First()); err != nil {
				return err
			}
			value, err := get(client(c), c.Context, key)
			if err != nil {
				return err
			}
			return present(c, value, draw)
		},
	}
}
