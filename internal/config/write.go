package config

import (
	"bufio"
	"fmt"
	"io"
	"net/netip"
	"reflect"
	"regexp"
	"strconv"
	"strings"

	"github.com/mspw/mspw/internal/pw"
)

// String writes the field's value as Parse reads it. The default is "".
func (f Field) String() string { return strings.Join(f.items(), ",") }

// IsList reports whether the field takes several values.
func (f Field) IsList() bool { return isList(f.Value) }

func isList(v reflect.Value) bool { return v.Kind() == reflect.Slice || v.Kind() == reflect.Array }

func (f Field) items() []string {
	if !f.IsList() {
		// A zero value is left out, except a prefix, whose zero value is the default route.
		if f.Value.IsZero() && f.Value.Type() != reflect.TypeFor[pw.Prefix]() {
			return nil
		}
		return []string{fmt.Sprint(f.Value)}
	}
	items := make([]string, f.Value.Len())
	for i := range items {
		items[i] = fmt.Sprint(f.Value.Index(i))
	}
	return items
}

// WriteYAML writes the document so that ReadFile reads it back. It leaves out passwords.
func (d *Document) WriteYAML(w io.Writer) error {
	out := bufio.NewWriter(w)
	if d.Len() == 0 {
		_, _ = out.WriteString("{}\n") // Flush reports errors
	}
	last := ""
	for o := range d.All() {
		if section, _ := o.Key(); section != last {
			fmt.Fprintf(out, "%s:\n", section)
			last = section
		}
		indent := "  - "
		for _, f := range Fields(o) {
			if value := f.yaml(); value != "" && !IsPasswordKey(f.Key) {
				fmt.Fprintf(out, "%s%s: %s\n", indent, f.Key, value)
				indent = "    "
			}
		}
	}
	return out.Flush()
}

func (f Field) yaml() string {
	items := f.items()
	if len(items) == 0 {
		return ""
	}
	if f.Value.Kind() == reflect.Bool {
		return items[0]
	}
	for i, item := range items {
		if !isPlain(item, f.Value.Kind() == reflect.String) {
			items[i] = strconv.Quote(item)
		}
	}
	if f.IsList() {
		return "[" + strings.Join(items, ", ") + "]"
	}
	return items[0]
}

var (
	plainWord   = regexp.MustCompile(`^[A-Za-z/][A-Za-z0-9_./-]*$`)
	plainNumber = regexp.MustCompile(`^[0-9][0-9.]*([kMGT]|m?s|/[0-9]+)?$`)
)

// isPlain reports whether every YAML tool keeps s as it is without quotes.
func isPlain(s string, isText bool) bool {
	switch strings.ToLower(s) {
	case "null", "true", "false", "yes", "no", "on", "off", "y", "n":
		return false
	}
	if plainWord.MatchString(s) {
		return true
	}
	if isText {
		addr, err := netip.ParseAddr(s)
		return err == nil && addr.Is4()
	}
	return plainNumber.MatchString(s)
}
