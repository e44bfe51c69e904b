package config

import (
	"fmt"
	"io"
	"reflect"
	"slices"
	"strings"

	"github.com/xrash/smetrics"
	"go.yaml.in/yaml/v4"
)

// The limits on a file.
const (
	maxFile      = 64 << 20
	maxSettings  = 64 << 10
	maxYAMLItems = 200_000     // keys and list items that the library loads at once; each costs it up to a kilobyte
	maxYAMLTotal = 1_500_000   // keys and list items in a file that cannot be split
	maxYAMLFile  = 16 << 20    // bytes in such a file, or in one piece of another
	maxJSONItems = 5_000_000   // keys and values in a file
	maxJSONHeld  = 100_000     // keys and values in one object
	maxExpanded  = 3 * maxFile // bytes in a file with its aliases written out
	maxDepth     = 16
	maxFaults    = 10_000
)

// reader fills structs from YAML nodes, and collects the faults. It takes each scalar as the
// text that was written, so YAML never turns one into an octal or base-60 number or a boolean.
type reader struct {
	file     string
	faults   FileFaults
	expanded int  // the bytes read so far, counting a node again each time that an alias repeats it
	stopped  bool // a fault ended the reading
}

func (r *reader) fail(line int, format string, args ...any) {
	if r.stopped {
		return
	}
	r.faults = append(r.faults, FileFault{r.file, line, fmt.Sprintf(format, args...)})
	if len(r.faults) == maxFaults {
		r.stop(line, "stopped after %d faults", maxFaults)
	}
}

func (r *reader) stop(line int, format string, args ...any) {
	r.fail(line, format, args...)
	r.stopped = true
}

// read returns the file's text, which is empty if it has a fault.
func (r *reader) read(in io.Reader, limit int) []byte {
	data, err := ReadText(in, limit)
	if err != nil {
		r.stop(0, "%v", err)
	}
	return data
}

// documents calls visit with the root of each YAML or JSON document that is not empty.
func (r *reader) documents(data []byte, visit func(*yaml.Node)) {
	wasJSON := r.jsonDocuments(data, visit)
	if !wasJSON {
		r.yamlDocuments(data, visit)
	}
}

// resolve follows an alias. It counts what it returns, because aliases can make a small file huge.
func (r *reader) resolve(n *yaml.Node) *yaml.Node {
	if n.Kind == yaml.AliasNode && n.Alias != nil {
		n = n.Alias
	}
	const perNode = 16
	r.expanded += perNode + len(n.Value)
	if r.expanded > maxExpanded {
		r.stop(n.Line, "with its aliases written out, the file is too large")
	}
	return n
}

// mapping calls visit with each of the known keys that n has, and returns their lines, zero for those left out.
func (r *reader) mapping(n *yaml.Node, known *layout, visit func(i int, value *yaml.Node)) []int32 {
	lines := make([]int32, len(known.keys))
	r.merge(n, known, lines, 0, visit)
	return lines
}

// merge visits the keys of n that have no line yet, and then those of the mappings that n merges with <<.
func (r *reader) merge(n *yaml.Node, known *layout, lines []int32, depth int, visit func(int, *yaml.Node)) {
	n = r.resolve(n)
	if n.Kind != yaml.MappingNode {
		r.fail(n.Line, "expected keys and values, such as %q", known.keys[0]+": ...")
		return
	}
	if depth > maxDepth {
		r.stop(n.Line, "merges (<<) are nested more than %d deep", maxDepth)
	}
	var merged []*yaml.Node
	for pair := range slices.Chunk(n.Content, 2) {
		if r.stopped {
			return
		}
		key := r.resolve(pair[0])
		value := r.resolve(pair[1])
		i, ok := known.index[key.Value]
		if !ok {
			i, ok = known.index[strings.ReplaceAll(strings.ToLower(strings.TrimSpace(key.Value)), "_", "-")]
		}
		switch {
		case key.Value == "<<" && value.Kind == yaml.SequenceNode:
			merged = append(merged, value.Content...)
		case key.Value == "<<":
			merged = append(merged, value)
		case !ok && strings.HasPrefix(key.Value, "x-"): // Such keys exist to hold anchors.
		case !ok:
			r.fail(key.Line, "unknown key %q%s", clip(key.Value), keyHint(key.Value, known.keys))
		case lines[i] == 0:
			lines[i] = int32(key.Line)
			visit(i, value)
		case depth == 0:
			r.fail(key.Line, "%s is given twice, first on line %d", known.keys[i], lines[i])
		}
	}
	for _, source := range merged {
		if !r.stopped {
			r.merge(source, known, lines, depth+1, visit)
		}
	}
}

// object fills the struct v, and returns its keys' lines and the keys whose values it could not read.
func (r *reader) object(n *yaml.Node, v reflect.Value) (lines []int32, unread []string) {
	known := layoutOf(v.Type())
	blankName := false
	lines = r.mapping(n, known, func(i int, value *yaml.Node) {
		key := known.keys[i]
		switch {
		case i == 0 && isBlank(value):
			blankName = true
		case IsPasswordKey(key):
			r.fail(value.Line, "a password does not belong in this file: name a file that holds it with %s-file", key)
		default:
			if line, err := r.value(value, v.Field(i)); err != nil {
				r.fail(line, "%s: %s", key, clip(err.Error()))
				unread = append(unread, key)
			}
		}
	})
	// A blank name counts as missing. Otherwise a route with an empty "to" would be the default route.
	if blankName {
		lines[0] = 0
	}
	return lines, unread
}

// value sets v from n. On an error it also returns the line that is wrong.
func (r *reader) value(n *yaml.Node, v reflect.Value) (line int, err error) {
	switch {
	case isNull(n) || r.stopped:
		return n.Line, nil
	case n.Kind == yaml.ScalarNode:
		return n.Line, parse(v, n.Value)
	case n.Kind != yaml.SequenceNode || !isList(v):
		return n.Line, errNotScalar
	}
	if err := resize(v, len(n.Content)); err != nil {
		return n.Line, err
	}
	for i, item := range n.Content {
		item = r.resolve(item)
		if isBlank(item) {
			return item.Line, errEmptyItem
		}
		if line, err := r.value(item, v.Index(i)); err != nil {
			return line, err
		}
	}
	return n.Line, nil
}

func isBlank(n *yaml.Node) bool {
	return isNull(n) || n.Kind == yaml.ScalarNode && strings.TrimSpace(n.Value) == ""
}

func keyHint(key string, known []string) string {
	if _, isSection := nouns[key]; isSection && !slices.Contains(known, "name") {
		return ": sections of provisioning go at the top of a file for `mspw apply`"
	}
	if strings.Contains(key, ":") {
		return ": put a space after the colon"
	}
	if near := Nearest(key, known); near != "" {
		return fmt.Sprintf(": did you mean %q?", near)
	}
	return ""
}

// Nearest returns the choice that word is probably a misspelling of, or "".
func Nearest(word string, choices []string) string {
	nearest, best := "", 0.8
	word = strings.ToLower(clip(word))
	for _, choice := range choices {
		if score := smetrics.JaroWinkler(word, choice, 0.7, 4); score > best {
			nearest, best = choice, score
		}
	}
	return nearest
}

// clip keeps a message short even if it quotes a whole file.
func clip(s string) string {
	const keep = 100
	if len(s) <= 3*keep {
		return s
	}
	return strings.ToValidUTF8(s[:keep]+" ... "+s[len(s)-keep:], "")
}
