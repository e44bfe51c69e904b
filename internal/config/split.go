package config

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"strings"
	"unicode"

	"go.yaml.in/yaml/v4"
)

// The YAML library holds a whole document in memory, at hundreds of bytes for each word.
// So a provisioning file is cut into pieces, at lines that start a section or one of its
// items, and the library loads one piece at a time.
//
// A line may only look like such a start, inside quotes or brackets that span lines. Then
// the piece before it is left open, and the library refuses that piece. It also refuses
// an alias whose anchor is in another piece. In both cases the file is read again, whole.

// pieceSize is the number of bytes after which a piece ends at the next item.
const pieceSize = 16 << 10

// piece is some lines of one section.
type piece struct {
	heading   string // the section's key, as a line, unless text starts with it
	text      []byte
	firstLine int // the number of text's first line in the file
}

// yamlPieces calls visit with each piece of about size bytes, as a document of its own. It reports
// whether the file could be read in that way. If not, the caller must discard what it was given.
func (r *reader) yamlPieces(data []byte, size int, visit func(*yaml.Node)) bool {
	if bytes.ContainsFunc(data, isUnprintable) {
		return false
	}
	s := splitter{data: data, size: size, seen: map[string]bool{}}
	for !r.stopped {
		next, err := s.next()
		if err != nil {
			return errors.Is(err, io.EOF)
		}
		root, err := next.load()
		if err != nil {
			return false
		}
		visit(root)
	}
	return true
}

// isUnprintable finds the characters that the splitter must leave to the library.
// YAML ends a line at some of them, and forbids others even in a comment.
func isUnprintable(r rune) bool { return r != '\n' && r != '\t' && !unicode.IsGraphic(r) }

var errCannotSplit = errors.New("the file must be read whole")

// load returns the piece as a mapping of one key, with the file's line numbers.
func (p piece) load() (*yaml.Node, error) {
	if err := checkYAMLSize(p.text); err != nil {
		return nil, err
	}
	loader, err := newLoader(io.MultiReader(strings.NewReader(p.heading), bytes.NewReader(p.text)))
	if err != nil {
		return nil, err
	}
	var doc yaml.Node
	if err := loader.Load(&doc); err != nil {
		return nil, err
	}
	root := doc.Content[0]
	// A piece leaves out the comments at its end, which may really be lines of a block scalar.
	if hasBlockScalar(root) {
		return nil, errCannotSplit
	}
	shiftLines(root, p.firstLine-1-strings.Count(p.heading, "\n"))
	return root, nil
}

func hasBlockScalar(n *yaml.Node) bool {
	return n.Style&(yaml.LiteralStyle|yaml.FoldedStyle) != 0 || slices.ContainsFunc(n.Content, hasBlockScalar)
}

func shiftLines(n *yaml.Node, by int) {
	n.Line += by
	for _, child := range n.Content {
		shiftLines(child, by)
	}
}

// splitter cuts a file into pieces. It looks only at how each line starts.
type splitter struct {
	data []byte
	size int

	offset int             // where the current line starts
	passed int             // the number of lines before it
	seen   map[string]bool // the sections of the current document

	section    string // the current section, or "" at the start of a document
	itemPrefix []byte // how each of its items starts, such as "  - ", or nil if it cannot be cut
}

// next returns the next piece, io.EOF after the last, or errCannotSplit.
func (s *splitter) next() (piece, error) {
	s.skipComments()
	for string(s.line()) == "---" {
		clear(s.seen)
		s.section = ""
		s.advance()
		s.skipComments()
	}
	if s.offset == len(s.data) {
		return piece{}, io.EOF
	}

	p := piece{firstLine: s.passed + 1}
	start := s.offset
	if s.atItem() {
		p.heading = s.section + ":\n"
	} else if err := s.enterSection(); err != nil {
		return piece{}, err
	}
	for {
		s.advance()
		p.text = s.data[start:s.offset]
		s.skipComments()
		if s.atItem() {
			if s.offset-start >= s.size {
				return p, nil
			}
		} else if !bytes.HasPrefix(s.line(), []byte(" ")) {
			return p, nil
		}
	}
}

// enterSection checks that the current line starts a section, and notes how its items start.
func (s *splitter) enterSection() error {
	key, value, isKey := bytes.Cut(s.line(), []byte(":"))
	s.section = string(key)
	if !isKey || nouns[s.section] == "" || s.seen[s.section] || len(value) > 0 && value[0] != ' ' {
		return errCannotSplit
	}
	s.seen[s.section] = true

	s.itemPrefix = nil
	if isComment(value) {
		ahead := *s
		ahead.advance()
		ahead.skipComments()
		first := ahead.line()
		if text := bytes.TrimLeft(first, " "); bytes.HasPrefix(text, []byte("- ")) {
			s.itemPrefix = first[:len(first)-len(text)+len("- ")]
		}
	}
	return nil
}

func (s *splitter) atItem() bool {
	return s.section != "" && s.itemPrefix != nil && bytes.HasPrefix(s.line(), s.itemPrefix)
}

// line returns the current line without its ending. It is empty at the end of the file.
func (s *splitter) line() []byte {
	line, _, _ := bytes.Cut(s.data[s.offset:], []byte("\n"))
	return line
}

func (s *splitter) advance() {
	s.offset = min(s.offset+len(s.line())+1, len(s.data))
	s.passed++
}

func (s *splitter) skipComments() {
	for s.offset < len(s.data) && isComment(s.line()) {
		s.advance()
	}
}

// isComment reports whether text holds nothing but spaces and perhaps a comment.
func isComment(text []byte) bool {
	text = bytes.TrimLeft(text, " ")
	return len(text) == 0 || text[0] == '#'
}
