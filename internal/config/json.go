package config

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"

	"go.yaml.in/yaml/v4"
)

// JSON is nearly YAML, but its escapes differ, and the YAML library would hold a whole file's
// tokens at once. So encoding/json reads it, and its tokens become the nodes that YAML would give.

// jsonDocuments reports whether data is JSON objects, and if so calls visit with each.
// The items of a section come first, each as a document of its own.
func (r *reader) jsonDocuments(data []byte, visit func(*yaml.Node)) bool {
	start := bytes.TrimSpace(data)
	if len(start) == 0 || start[0] != '{' && start[0] != '/' {
		return false
	}
	if count(data, ",", ":", "[", "{") > maxJSONItems {
		r.stop(0, "it has more than %d keys and values: split it", maxJSONItems)
		return true
	}
	data = blankComments(data)
	if !json.Valid(data) && !isJSONStream(data) {
		return false
	}
	b := &nodeBuilder{reader: r, visit: visit, data: data, decoder: json.NewDecoder(bytes.NewReader(data)), line: 1}
	b.decoder.UseNumber() // A number stays the text that was written.
	for b.more() {
		b.held = 0
		root := b.value(0, nil)
		if !r.stopped {
			visit(root)
		}
	}
	return true
}

// isJSONStream reports whether data is several JSON objects, one after another.
func isJSONStream(data []byte) bool {
	decoder := json.NewDecoder(bytes.NewReader(data))
	for {
		if err := decoder.Decode(&struct{}{}); err != nil {
			return errors.Is(err, io.EOF)
		}
	}
}

// nodeBuilder makes YAML nodes from the tokens of valid JSON.
type nodeBuilder struct {
	*reader
	visit   func(*yaml.Node)
	data    []byte
	decoder *json.Decoder

	offset int64 // where the last token ends
	line   int   // the line of that token
	held   int   // the nodes that have not been visited yet
}

// more reports whether the current list, object or file has another value.
func (b *nodeBuilder) more() bool { return !b.stopped && b.decoder.More() }

func (b *nodeBuilder) token() json.Token {
	token, err := b.decoder.Token()
	if err != nil {
		b.stop(b.line, "not valid JSON: %v", err)
	}
	end := b.decoder.InputOffset()
	b.line += bytes.Count(b.data[b.offset:end], []byte("\n"))
	b.offset = end
	return token
}

// value reads one value. If it is the value of a section, section is that key.
func (b *nodeBuilder) value(depth int, section *yaml.Node) *yaml.Node {
	token := b.token()
	n := &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!str", Line: b.line}
	b.held++
	if b.held > maxJSONHeld {
		b.stop(b.line, "an item has more than %d keys and values", maxJSONHeld)
	}
	switch token := token.(type) {
	case nil:
		n.Tag = nullTag
		n.Value = "null"
	case string:
		n.Value = token
	case json.Delim:
		if depth == maxDepth {
			b.stop(b.line, "it is nested beyond a depth of %d", maxDepth)
		}
		if token == '{' {
			b.fillMapping(n, depth)
		} else {
			b.fillList(n, depth, section)
		}
		b.token() // This is the closing bracket.
	default:
		n.Value = fmt.Sprint(token)
	}
	return n
}

func (b *nodeBuilder) fillMapping(n *yaml.Node, depth int) {
	n.Kind = yaml.MappingNode
	for b.more() {
		key := b.value(depth+1, nil)
		var section *yaml.Node
		if depth == 0 && nouns[strings.ToLower(key.Value)] != "" {
			section = key
		}
		n.Content = append(n.Content, key, b.value(depth+1, section))
	}
}

// fillList reads a list's items. Those of a section are visited one by one, and are not kept.
func (b *nodeBuilder) fillList(n *yaml.Node, depth int, section *yaml.Node) {
	n.Kind = yaml.SequenceNode
	for b.more() {
		heldBefore := b.held
		item := b.value(depth+1, nil)
		if section == nil {
			n.Content = append(n.Content, item)
		} else if !b.stopped {
			list := &yaml.Node{Kind: yaml.SequenceNode, Line: n.Line, Content: []*yaml.Node{item}}
			b.visit(&yaml.Node{Kind: yaml.MappingNode, Line: section.Line, Content: []*yaml.Node{section, list}})
			b.held = heldBefore
		}
	}
}

// blankComments puts spaces in place of the comments that editors allow in JSON, and
// that encoding/json does not. Every line keeps its number.
func blankComments(data []byte) []byte {
	if count(data, "//", "/*") == 0 {
		return data
	}
	data = bytes.Clone(data)
	for rest := data; len(rest) > 0; {
		length := 1
		switch {
		case rest[0] == '"':
			length = stringLength(rest)
		case bytes.HasPrefix(rest, []byte("//")):
			comment, _, _ := bytes.Cut(rest, []byte("\n"))
			length = len(comment)
			blank(comment)
		case bytes.HasPrefix(rest, []byte("/*")):
			inside, _, closed := bytes.Cut(rest[len("/*"):], []byte("*/"))
			if !closed {
				return data
			}
			length = len(inside) + len("/**/")
			blank(rest[:length])
		}
		rest = rest[length:]
	}
	return data
}

func blank(text []byte) {
	for i, c := range text {
		if c != '\n' {
			text[i] = ' '
		}
	}
}

// stringLength returns the length of the JSON string that text starts with, quotes included.
func stringLength(text []byte) int {
	for i := 1; i < len(text); i++ {
		switch text[i] {
		case '\\':
			i++
		case '"':
			return i + 1
		}
	}
	return len(text)
}
