package config

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"

	"go.yaml.in/yaml/v4"
)

// JSON is nearly YAML, but not in its escapes, and the YAML parser holds a whole JSON file's tokens at once.

var errNotJSON = errors.New("not JSON")

// jsonParser makes of JSON the nodes that the YAML parser would.
type jsonParser struct {
	*json.Decoder
	data         []byte
	offset, line int
}

// parseJSON returns the root of each JSON value in data, or errNotJSON.
func parseJSON(data []byte) (roots []*yaml.Node, err error) {
	if start := bytes.TrimSpace(data); len(start) == 0 || start[0] != '{' && start[0] != '/' {
		return nil, errNotJSON
	}
	data = withoutComments(data)
	if count(data, ",", ":", "[", "{") > maxJSONItems {
		return nil, fmt.Errorf("it has more than %d keys and values: split it", maxJSONItems)
	}
	p := &jsonParser{Decoder: json.NewDecoder(bytes.NewReader(data)), data: data, line: 1}
	p.UseNumber()
	for len(bytes.TrimSpace(data[p.offset:])) > 0 {
		root, err := p.value(0)
		if err != nil {
			return nil, err
		}
		if root.Kind != yaml.MappingNode {
			return nil, errNotJSON
		}
		roots = append(roots, root)
	}
	return roots, nil
}

func (p *jsonParser) next() (json.Token, error) {
	token, err := p.Token()
	if err != nil {
		return nil, errNotJSON
	}
	end := int(p.InputOffset())
	p.offset, p.line = end, p.line+bytes.Count(p.data[p.offset:end], []byte("\n"))
	return token, nil
}

func (p *jsonParser) value(depth int) (*yaml.Node, error) {
	token, err := p.next()
	if err != nil {
		return nil, err
	}
	n := &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!str", Line: p.line}
	switch token {
	case nil:
		n.Tag = "!!null"
		return n, nil
	case json.Delim('{'):
		n.Kind = yaml.MappingNode
	case json.Delim('['):
		n.Kind = yaml.SequenceNode
	default:
		n.Value = fmt.Sprint(token)
		return n, nil
	}
	if depth == maxDepth {
		return nil, fmt.Errorf("line %d is nested beyond a depth of %d", p.line, maxDepth)
	}
	for p.More() {
		child, err := p.value(depth + 1)
		if err != nil {
			return nil, err
		}
		n.Content = append(n.Content, child)
	}
	_, err = p.next()
	return n, err
}

var stringOrComment = regexp.MustCompile(`"(?:[^"\\]|\\.)*"|//.*|/\*(?s:.*?)\*/`)

// withoutComments takes out the comments that editors allow in JSON, and keeps the lines where they are.
func withoutComments(data []byte) []byte {
	if count(data, "//", "/*") == 0 {
		return data
	}
	return stringOrComment.ReplaceAllFunc(data, func(match []byte) []byte {
		if match[0] == '"' {
			return match
		}
		return append(bytes.Repeat([]byte("\n"), count(match, "\n")), ' ')
	})
}
