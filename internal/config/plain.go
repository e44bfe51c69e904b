package config

import (
	"strconv"
	"strings"
	"unicode"

	"go.yaml.in/yaml/v4"
)

// plainParser reads the YAML that export and scripts write: sections of list items, with no anchors, tags
// or values that span lines. The library holds a whole document, at hundreds of bytes for each word, and
// this holds one item. It gives up at anything else, and FuzzPlain holds it against the library.
type plainParser struct {
	nodes
	text   string // the lines after this one
	rest   string // of this line; empty at the end of the file
	width  int    // of this line
	line   int
	gaveUp bool
}

// plainDocuments calls visit with each item, as a document of its own, and reports whether
// it understood the text. If it did not, the calls mean nothing.
func (r *reader) plainDocuments(text string, visit func(*yaml.Node)) bool {
	p := &plainParser{text: text}
	seen := map[string]bool{}
	for p.nextLine(); p.rest != "" && !r.stopped; {
		if p.column() == 0 && p.rest == "---" {
			clear(seen)
			p.nextLine()
			continue
		}
		p.require(p.column() == 0)
		key := *p.key()
		p.require(nouns[key.Value] != "" && !seen[key.Value])
		seen[key.Value] = true
		if !p.atLineEnd() {
			visit(p.pair(&key, p.lastOnLine()))
			continue
		}
		p.nextLine()
		visit(p.pair(&key, p.node(yaml.SequenceNode, key.Line)))
		for column := p.column(); !r.stopped && p.dash(column); p.reuse() {
			visit(p.pair(&key, p.node(yaml.SequenceNode, p.line, p.item())))
		}
	}
	return !p.gaveUp
}

// require gives up unless ok, which ends the input and so every loop.
func (p *plainParser) require(ok bool) {
	if !ok {
		p.gaveUp, p.text, p.rest = true, "", ""
	}
}

func (p *plainParser) column() int { return p.width - len(p.rest) }

// nextLine moves to the first word of the next line that has one.
func (p *plainParser) nextLine() {
	for p.rest = ""; p.rest == "" && p.text != ""; {
		p.rest, p.text, _ = strings.Cut(p.text, "\n")
		p.line, p.width = p.line+1, len(p.rest)
		p.require(!strings.ContainsFunc(p.rest, func(r rune) bool { return (r < ' ' || r > '~') && !unicode.IsPrint(r) }))
		if p.skipSpaces(); strings.HasPrefix(p.rest, "#") {
			p.rest = ""
		}
	}
}

func (p *plainParser) skipSpaces() { p.rest = strings.TrimLeft(p.rest, " ") }

func (p *plainParser) take(mark string) (found bool) {
	p.rest, found = strings.CutPrefix(p.rest, mark)
	return found
}

func (p *plainParser) atLineEnd() bool {
	after := strings.TrimLeft(p.rest, " ")
	return after == "" || after[0] == '#' && after != p.rest
}

// dash takes the mark of a list's next item.
func (p *plainParser) dash(column int) bool { return p.column() == column && p.take("- ") }

func (p *plainParser) item() *yaml.Node {
	if p.skipSpaces(); strings.HasPrefix(p.rest, "{") {
		return p.lastOnLine()
	}
	item := p.node(yaml.MappingNode, p.line)
	for column := p.column(); p.rest != "" && p.column() == column; {
		item.Content = append(item.Content, p.key(), p.blockValue(column))
	}
	p.require(len(item.Content) > 0)
	return item
}

// blockValue reads what follows a key at that column: the rest of the line, or a list below it.
func (p *plainParser) blockValue(keyColumn int) *yaml.Node {
	if !p.atLineEnd() {
		return p.lastOnLine()
	}
	p.nextLine()
	list := p.node(yaml.SequenceNode, p.line)
	for column := max(keyColumn, p.column()); p.dash(column); {
		list.Content = append(list.Content, p.lastOnLine())
	}
	p.require(len(list.Content) > 0)
	return list
}

func (p *plainParser) lastOnLine() *yaml.Node {
	n := p.flow(0)
	p.require(p.atLineEnd())
	p.nextLine()
	return n
}

func (p *plainParser) key() *yaml.Node {
	const longest = 100 // YAML has a limit too
	start := p.column()
	key := p.scalar()
	p.require(p.column()-start <= longest && p.take(":") && (p.rest == "" || p.rest[0] == ' '))
	return key
}

func (p *plainParser) flow(depth int) *yaml.Node {
	p.require(depth < maxDepth/2)
	kind, end := yaml.SequenceNode, "]"
	if p.skipSpaces(); p.take("{") {
		kind, end = yaml.MappingNode, "}"
	} else if !p.take("[") {
		return p.scalar()
	}
	n := p.node(kind, p.line)
	for p.skipSpaces(); !p.gaveUp && !p.take(end); p.skipSpaces() {
		p.require(len(n.Content) == 0 || p.take(","))
		if p.skipSpaces(); kind == yaml.MappingNode {
			n.Content = append(n.Content, p.key())
		}
		n.Content = append(n.Content, p.flow(depth+1))
	}
	return n
}

func (p *plainParser) scalar() *yaml.Node {
	p.require(p.used < maxHeld)
	n := p.node(yaml.ScalarNode, p.line)
	switch {
	case p.take("'"):
		var closed bool
		n.Value, p.rest, closed = strings.Cut(p.rest, "'")
		p.require(closed)
	case strings.HasPrefix(p.rest, `"`):
		quoted, _ := strconv.QuotedPrefix(p.rest)
		value, err := strconv.Unquote(quoted)
		n.Value, p.rest = value, p.rest[len(quoted):]
		// Only these escapes mean the same to Go and to YAML whatever follows them.
		p.require(err == nil && (len(value) == len(quoted)-2 || !strings.Contains(sharedEscapes.Replace(quoted), `\`)))
	default:
		n.Value = plainPrefix(p.rest)
		p.rest = p.rest[len(n.Value):]
		p.require(n.Value != "")
		if n.Value == "null" || n.Value == "Null" || n.Value == "NULL" {
			n.Tag = nullTag
		}
	}
	return n
}

var sharedEscapes = strings.NewReplacer(`\\`, "", `\"`, "", `\a`, "", `\b`, "", `\f`, "", `\n`, "", `\r`, "", `\t`, "", `\v`, "",
	`\u`, "", `\U`, "", `\x0`, "", `\x1`, "", `\x7`, "")

// plainPrefix returns the words at the start of s that have none of YAML's marks.
func plainPrefix(s string) string {
	isWord := func(i int) bool {
		return i < len(s) && (s[i]|0x20 >= 'a' && s[i]|0x20 <= 'z' || s[i] >= '/' && s[i] <= '9' || s[i] >= 0x80)
	}
	for i := range len(s) {
		switch c := s[i]; {
		case isWord(i):
		case i > 0 && (c == ':' || c == ' ') && isWord(i+1):
		case i > 0 && strings.IndexByte("._-+=", c) >= 0:
		default:
			return s[:i]
		}
	}
	return s
}
