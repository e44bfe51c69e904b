package config

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"unicode/utf16"
	"unicode/utf8"

	"go.yaml.in/yaml/v4"
	"go.yaml.in/yaml/v4/plugin/loaderlimits"
)

// The limits on a file.
const (
	maxFile   = 64 << 20
	maxItems  = 4_000_000 // lines, keys and list items: each costs the parser a node
	maxDepth  = 16
	maxFaults = 10_000
)

// ReadText reads text as editors save it: UTF-8 or UTF-16, with or without a byte-order mark.
func ReadText(r io.Reader, limit int) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(r, int64(limit)+1))
	if err != nil {
		return nil, err
	}
	if len(data) > limit {
		return nil, fmt.Errorf("it is larger than the limit of %d bytes", limit)
	}
	if order := utf16Order(data); order != nil {
		if len(data)%2 != 0 {
			return nil, errors.New("it is UTF-16, but cut short")
		}
		units := make([]uint16, len(data)/2)
		for i := range units {
			units[i] = order.Uint16(data[2*i:])
		}
		data = []byte(string(utf16.Decode(units)))
	}
	// Files that were joined keep their marks, and DOS ends a file with Ctrl-Z.
	data = bytes.TrimLeft(data, "\ufeff")
	for _, swap := range [...][2]string{{"\r\n", "\n"}, {"\r", "\n"}, {"\n\ufeff", "\n"}} {
		if bytes.Contains(data, []byte(swap[0])) {
			data = bytes.ReplaceAll(data, []byte(swap[0]), []byte(swap[1]))
		}
	}
	data = bytes.TrimSuffix(data, []byte("\x1a"))
	if !utf8.Valid(data) || bytes.IndexByte(data, 0) >= 0 {
		return nil, notText(data)
	}
	return data, nil
}

// utf16Order goes by the mark, or else by the zero that an ASCII character has in UTF-16.
func utf16Order(data []byte) binary.ByteOrder {
	switch {
	case len(data) < 2:
		return nil
	case data[0] == 0xFF && data[1] == 0xFE, data[0] != 0 && data[1] == 0:
		return binary.LittleEndian
	case data[0] == 0xFE && data[1] == 0xFF, data[0] == 0 && data[1] != 0:
		return binary.BigEndian
	}
	return nil
}

func notText(data []byte) error {
	number := 0
	for line := range bytes.Lines(data) {
		if number++; !utf8.Valid(line) || bytes.IndexByte(line, 0) >= 0 {
			break
		}
	}
	return fmt.Errorf("line %d is neither UTF-8 nor UTF-16 text: save the file as UTF-8", number)
}

// documents calls visit with the root of each YAML or JSON document that is not empty.
func (r *reader) documents(in io.Reader, visit func(*yaml.Node)) {
	data, err := ReadText(in, maxFile)
	if err == nil && countItems(data) > maxItems {
		err = fmt.Errorf("it has more than %d lines, keys and list items: split it", maxItems)
	}
	var loader *yaml.Loader
	if err == nil {
		loader, err = yaml.NewLoader(bytes.NewReader(joinSurrogates(data)),
			yaml.WithPlugin(loaderlimits.New(loaderlimits.DepthValue(maxDepth))))
	}
	for err == nil && !r.stopped {
		var doc yaml.Node
		if err = loader.Load(&doc); err == nil && len(doc.Content) == 1 && !isNull(doc.Content[0]) {
			visit(doc.Content[0])
		}
	}
	if syntax, ok := errors.AsType[*yaml.LoadError](err); ok {
		r.fail(syntax.Mark.Line, "%s", describeSyntax(syntax, data))
	} else if err != nil && !errors.Is(err, io.EOF) {
		r.fail(0, "%v", err)
	}
}

func describeSyntax(err *yaml.LoadError, data []byte) string {
	message := "not valid YAML or JSON: " + err.Message
	if err.ContextMsg != "" && err.ContextMark.Line != err.Mark.Line {
		message += fmt.Sprintf(", %s from line %d", err.ContextMsg, err.ContextMark.Line)
	}
	number := 0
	for line := range bytes.Lines(data) {
		if number++; number == err.Mark.Line && bytes.HasPrefix(bytes.TrimLeft(line, " "), []byte("\t")) {
			return message + "; indent with spaces, not tabs"
		}
	}
	return message
}

func countItems(data []byte) (n int) {
	for _, mark := range [...]string{"\n", ",", "[", "{", ": ", "- ", "? "} {
		n += bytes.Count(data, []byte(mark))
	}
	return n
}

var jsonEscape = regexp.MustCompile(`\\\\|\\u[dD][89abAB][[:xdigit:]]{2}\\u[dD][c-fC-F][[:xdigit:]]{2}`)

// joinSurrogates rewrites the one thing in JSON that YAML parsers refuse: a character escaped as a UTF-16 pair.
func joinSurrogates(data []byte) []byte {
	if !bytes.Contains(data, []byte(`\u`)) || !json.Valid(data) {
		return data
	}
	return jsonEscape.ReplaceAllFunc(data, func(escape []byte) []byte {
		var char string
		if len(escape) == len(`\\`) || json.Unmarshal([]byte(`"`+string(escape)+`"`), &char) != nil {
			return escape
		}
		return []byte(char)
	})
}

func isNull(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.ShortTag() == "!!null" }
