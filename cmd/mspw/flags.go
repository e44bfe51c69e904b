package main

import (
	"reflect"
	"strconv"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/mspw/mspw/internal/config"
)

// flagAliases has the other names of a key's flag. In a file, a peer's "address" is its LSR ID, which is an argument here.
var flagAliases = map[string][]string{"hello-address": {"address"}}

// fieldFlags makes a flag for each field that has help in usage. The flags only hold text,
// which package config parses, so that a flag accepts the same values as a key in a file.
func fieldFlags(fields []config.Field, usage map[string]string) (flags []cli.Flag) {
	for _, f := range fields {
		switch text := usage[f.Key]; {
		case text == "":
			// This field has no flag.
		case f.Value.Kind() == reflect.Bool:
			flags = append(flags, &cli.BoolFlag{Name: f.Key, Usage: text, DisableDefaultText: true})
		case f.IsList():
			flags = append(flags, &cli.StringSliceFlag{Name: f.Key, Usage: text})
		default:
			flags = append(flags, &cli.StringFlag{Name: f.Key, Aliases: flagAliases[f.Key], Usage: text})
		}
	}
	return flags
}

// readFlags sets the fields whose flags were given, and returns them.
func readFlags(c *cli.Context, fields []config.Field) (set []config.Field, err error) {
	for _, f := range fields {
		if !c.IsSet(f.Key) {
			continue
		}
		var text string
		switch {
		case f.Value.Kind() == reflect.Bool:
			text = strconv.FormatBool(c.Bool(f.Key))
		case f.IsList():
			text = strings.Join(c.StringSlice(f.Key), ",")
		default:
			text = c.String(f.Key)
		}
		if err := f.Set(text); err != nil {
			return nil, usagef("--%s: %w", f.Key, err)
		}
		set = append(set, f)
	}
	return set, nil
}

// readArg parses an argument that may not be empty.
func readArg(v any, text string) error {
	if strings.TrimSpace(text) == "" {
		return usagef("an argument is empty")
	}
	if err := config.Parse(v, text); err != nil {
		return usageError{err}
	}
	return nil
}
