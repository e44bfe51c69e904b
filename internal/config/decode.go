package config

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"unicode/utf16"
	"unicode/utf8"

	"go.yaml.in/yaml/v4"
	"go.yaml.in/yaml/v4/plugin/loaderlimits"
)

// The limits on a file.
const (
	maxFile      = 64 << 20
	maxSettings  = 64 << 10
	maxHeld      = 100_000 // nodes of one item
	maxYAMLItems = 200_000 // in a document for the library: each costs it up to a kilobyte
	maxYAMLTotal = 1_500_000
	maxYAMLFile  = 16 << 20
	maxJSONItems = 5_000_000
	maxDepth     = 16
	maxFaults    = 10_000
)

// ReadText reads text as editors save it: UTF-8 or UTF-16, with or without a byte-order mark.
func ReadText(r io.Reader, limit int) ([]byte, error) {
	var buf bytes.Buffer
	if file, ok := r.(fs.File); ok {
		if info, err := file.Stat(); err == nil {
			buf.Grow(int(min(info.Size(), int64(limit))) + 1 + bytes.MinRead) // so that it is never copied
		}
	}
	if _, err := buf.ReadFrom(io.LimitReader(r, int64(limit)+1)); err != nil {
		return nil, err
	}
	data := buf.Bytes()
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

// read returns the file's text, which is empty if it has a fault.
func (r *reader) read(in io.Reader, limit int) []byte {
	data, err := ReadText(in, limit)
	if err != nil {
		r.stop(0, "%v", err)
	}
	return data
}

// documents calls visit with the root of each YAML or JSON document that is not empty.
// The nodes last only until it returns.
func (r *reader) documents(data []byte, visit func(*yaml.Node)) {
	if r.jsonDocuments(data, visit) {
		return
	}
	err := r.yamlDocuments(data, visit)
	if syntax, ok := errors.AsType[*yaml.LoadError](err); ok {
		r.fail(syntax.Mark.Line, "%s", describeSyntax(syntax, data))
	} else if err != nil && !errors.Is(err, io.EOF) {
		r.fail(0, "%v", err)
	}
}

// yamlDocuments is the library's turn. Since it is costly, it gets only so much.
func (r *reader) yamlDocuments(data []byte, visit func(*yaml.Node)) error {
	const advice = "or write it as `mspw export` does"
	total := 0
	for doc := range bytes.SplitSeq(data, []byte("\n---\n")) {
		items := 1 + count(doc, ",", "[", "{", ": ", ":\n", ":\t", "- ", "-\n", "-\t", "?", "#", "\n---")
		if items > maxYAMLItems {
			return fmt.Errorf("a document has more than %d keys and list items: divide it with lines of ---, %s", maxYAMLItems, advice)
		}
		if total += items; total > maxYAMLTotal || len(data) > maxYAMLFile {
			return fmt.Errorf("it has more than %d keys and list items, or %d MiB: split it, %s", maxYAMLTotal, maxYAMLFile>>20, advice)
		}
	}
	loader, err := yaml.NewLoader(bytes.NewReader(data), yaml.WithPlugin(loaderlimits.New(loaderlimits.DepthValue(maxDepth))))
	for err == nil && !r.stopped {
		var doc yaml.Node
		if err = loader.Load(&doc); err == nil && len(doc.Content) == 1 && !isNull(doc.Content[0]) {
			visit(doc.Content[0])
		}
	}
	return err
}

func describeSyntax(err *yaml.LoadError, data []byte) string {
	message := "not valid YAML or JSON: " + err.Message
	if err.ContextMsg != "" && err.ContextMark.Line != err.Mark.Line {
		message += fmt.Sprintf(", %s from line %d", err.ContextMsg, err.ContextMark.Line)
	}
	number := 0
	for line := range bytes.Lines(data) {
		switch number++; {
		case number > err.Mark.Line:
			return message
		case number == err.Mark.Line && bytes.HasPrefix(bytes.TrimLeft(line, " "), []byte("\t")):
			return message + "; indent with spaces, not tabs"
		case number == err.Mark.Line && bytes.HasPrefix(line, []byte("```")):
			return message + "; take out the lines of backquotes"
		case number >= err.Mark.Line-1 && bytes.ContainsRune(line, '\u00a0'):
			return fmt.Sprintf("%s; line %d has a no-break space, so type it again", message, number)
		}
	}
	return message
}

func count(data []byte, marks ...string) (n int) {
	for _, mark := range marks {
		n += bytes.Count(data, []byte(mark))
	}
	return n
}
