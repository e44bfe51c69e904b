package config

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"strings"

	"go.yaml.in/yaml/v4"
)

// JSON is nearly YAML, but not in its escapes, and the YAML parser holds a whole JSON file's tokens at once.

// jsonParser makes nodes of text that is known to be JSON.
type jsonParser struct {
	nodes
	*reader
	visit func(*yaml.Node)
	rest  string
	line  int
}

// jsonDocuments reports whether data is JSON objects, and if so calls visit with each.
// The items of a section come first, each as a document of its own.
func (r *reader) jsonDocuments(data []byte, visit func(*yaml.Node)) bool {
	if start := bytes.TrimSpace(data); len(start) == 0 || start[0] != '{' && start[0] != '/' {
		return false
	}
	if count(data, ",", ":", "[", "{") > maxJSONItems {
		r.stop(0, "it has more than %d keys and values: split it", maxJSONItems)
		return true
	}
	if data = withoutComments(data); !json.Valid(data) && !isJSONStream(data) {
		return false
	}
	p := &jsonParser{reader: r, visit: visit, rest: string(data), line: 1}
	for ; p.more(); p.reuse() {
		if root := p.value(0, nil); !r.stopped {
			visit(root)
		}
	}
	return true
}

func isJSONStream(data []byte) bool {
	for decoder := json.NewDecoder(bytes.NewReader(data)); ; {
		if err := decoder.Decode(&struct{}{}); err != nil {
			return errors.Is(err, io.EOF)
		}
	}
}

// more moves to the next value, or past the end of the list or object if it has none.
func (p *jsonParser) more() bool {
	for ; p.rest != "" && !p.stopped; p.rest = p.rest[1:] {
		switch p.rest[0] {
		case '\n':
			p.line++
		case ' ', '\t', ',', ':':
		case ']', '}':
			p.rest = p.rest[1:]
			return false
		default:
			return true
		}
	}
	return false
}

// value reads one value. If it is a list and section is its key, the items are visited and not kept.
func (p *jsonParser) value(depth int, section *yaml.Node) *yaml.Node {
	n := p.node(yaml.ScalarNode, p.line)
	switch {
	case p.used > maxHeld:
		p.stop(p.line, "an item has more than %d keys and values", maxHeld)
		return n
	case p.rest[0] == '{':
		n.Kind = yaml.MappingNode
	case p.rest[0] == '[':
		n.Kind = yaml.SequenceNode
	default:
		p.scalar(n)
		return n
	}
	if depth == maxDepth {
		p.stop(p.line, "it is nested beyond a depth of %d", maxDepth)
	}
	for p.rest = p.rest[1:]; p.more(); {
		var key *yaml.Node
		if i := len(n.Content) - 1; depth == 0 && i%2 == 0 && nouns[strings.ToLower(n.Content[i].Value)] != "" {
			key = n.Content[i]
		}
		kept := p.used
		if child := p.value(depth+1, key); section == nil || n.Kind != yaml.SequenceNode {
			n.Content = append(n.Content, child)
		} else if !p.stopped {
			p.visit(p.pair(section, p.node(yaml.SequenceNode, n.Line, child)))
			p.used = kept
		}
	}
	return n
}

func (p *jsonParser) scalar(n *yaml.Node) {
	end := stringLength(p.rest)
	switch {
	case end == 0:
		if end = strings.IndexAny(p.rest, ",]} \t\n"); end < 0 {
			end = len(p.rest)
		}
		if n.Value = p.rest[:end]; n.Value == "null" {
			n.Tag = nullTag
		}
	case strings.Contains(p.rest[:end], `\`):
		_ = json.Unmarshal([]byte(p.rest[:end]), &n.Value) // it is known to be a string
	default:
		n.Value = p.rest[1 : end-1]
	}
	p.rest = p.rest[end:]
}

// stringLength returns the length of the JSON string at the start of s, quotes included, or zero if none starts there.
func stringLength[S string | []byte](s S) int {
	if s[0] != '"' {
		return 0
	}
	for i := 1; i < len(s); i++ {
		switch s[i] {
		case '\\':
			i++
		case '"':
			return i + 1
		}
	}
	return len(s)
}

// withoutComments blanks the comments that editors allow in JSON, and keeps the lines where they are.
func withoutComments(data []byte) []byte {
	if count(data, "//", "/*") == 0 {
		return data
	}
	data = bytes.Clone(data)
	for rest := data; len(rest) > 0; {
		var comment []byte
		if bytes.HasPrefix(rest, []byte("//")) {
			comment, _, _ = bytes.Cut(rest, []byte("\n"))
		} else if inside, opens := bytes.CutPrefix(rest, []byte("/*")); opens {
			end := bytes.Index(inside, []byte("*/"))
			if end < 0 {
				break
			}
			comment = rest[:end+len("/**/")]
		}
		for i, c := range comment {
			if c != '\n' {
				comment[i] = ' '
			}
		}
		rest = rest[max(1, len(comment), stringLength(rest)):]
	}
	return data
}
