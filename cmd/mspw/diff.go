package main

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"

	"github.com/mspw/mspw/internal/config"
)

// change is one object before and after. One of the two may be nil.
type change struct{ before, after config.Object }

// changes pairs each object's old and new version. The deleted objects come last.
func changes(diff config.Diff) (list []change) {
	type key struct{ section, name string }
	keyOf := func(o config.Object) (k key) {
		k.section, k.name = o.Key()
		return k
	}
	old := map[key]config.Object{}
	for o := range diff.Old.All() {
		old[keyOf(o)] = o
	}
	for o := range diff.New.All() {
		list = append(list, change{old[keyOf(o)], o})
		delete(old, keyOf(o))
	}
	for o := range diff.Old.All() {
		if old[keyOf(o)] != nil {
			list = append(list, change{before: o})
		}
	}
	return list
}

func (c change) String() string {
	switch {
	case c.before == nil:
		return join(": ", "+ "+config.Title(c.after), nonDefaults(c.after))
	case c.after == nil:
		return "- " + config.Title(c.before)
	}
	var parts []string
	old := config.Fields(c.before)
	for i, f := range config.Fields(c.after) {
		was := old[i].String()
		is := f.String()
		if was != is {
			parts = append(parts, fmt.Sprintf("%s %s -> %s", f.Key, cmp.Or(quoted(was), "default"), cmp.Or(quoted(is), "default")))
		}
	}
	// The daemon never returns a password. So if no field differs, it is the password that changed.
	return "~ " + config.Title(c.after) + ": " + cmp.Or(strings.Join(parts, ", "), "new password")
}

// nonDefaults lists an object's keys that differ from their defaults, except its name.
func nonDefaults(o config.Object) string {
	var parts []string
	for _, f := range config.Fields(o)[1:] {
		if value := f.String(); value != "" {
			parts = append(parts, f.Key+" "+quoted(value))
		}
	}
	return strings.Join(parts, ", ")
}

func quoted(value string) string {
	if strings.Contains(value, " ") {
		return strconv.Quote(value)
	}
	return value
}

func printChanges(p *printer, diff config.Diff) {
	list := changes(diff)
	if len(list) == 0 {
		p.line("nothing changed")
	}
	for _, c := range list {
		p.line("%s", c)
	}
}

func printApplied(p *printer, diff config.Diff, dryRun bool) {
	for _, c := range changes(diff) {
		p.line("%s", c)
	}
	switch n := diff.Count(); {
	case dryRun:
		p.line("dry run: %d to add, %d to change, %d to delete", n.Added, n.Changed, n.Deleted)
	case n == config.Summary{}:
		p.line("nothing changed")
	default:
		p.line("%d added, %d changed, %d deleted", n.Added, n.Changed, n.Deleted)
	}
}
