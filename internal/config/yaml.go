package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"

	"go.yaml.in/yaml/v4"
	"go.yaml.in/yaml/v4/plugin/loaderlimits"
)

const nullTag = "!!null"

func isNull(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.ShortTag() == nullTag }

func newLoader(in io.Reader) (*yaml.Loader, error) {
	return yaml.NewLoader(in, yaml.WithPlugin(loaderlimits.New(loaderlimits.DepthValue(maxDepth))))
}

// yamlDocuments calls visit with the root of each document that is not empty. It loads each document whole.
func (r *reader) yamlDocuments(data []byte, visit func(*yaml.Node)) {
	if err := checkYAMLSize(data); err != nil {
		r.fail(0, "%v", err)
		return
	}
	loader, err := newLoader(bytes.NewReader(data))
	for err == nil && !r.stopped {
		var doc yaml.Node
		err = loader.Load(&doc)
		if err == nil && len(doc.Content) == 1 && !isNull(doc.Content[0]) {
			visit(doc.Content[0])
		}
	}
	if syntax, ok := errors.AsType[*yaml.LoadError](err); ok {
		r.fail(syntax.Mark.Line, "%s", describeSyntax(syntax, data))
	} else if err != nil && !errors.Is(err, io.EOF) {
		r.fail(0, "%v", err)
	}
}

// checkYAMLSize refuses text that the library would need too much memory to load. The library
// has no such limit of its own, so we count the punctuation that can start a key, an item or a comment.
func checkYAMLSize(data []byte) error {
	const advice = "or write it as `mspw export` does"
	total := 0
	for doc := range bytes.SplitSeq(data, []byte("\n---\n")) {
		items := 1 + count(doc, ",", "[", "{", ": ", ":\n", ":\t", "- ", "-\n", "-\t", "?", "#", "\n---")
		if items > maxYAMLItems {
			return fmt.Errorf("a document has more than %d keys and list items: divide it with lines of ---, %s", maxYAMLItems, advice)
		}
		total += items
		if total > maxYAMLTotal || len(data) > maxYAMLFile {
			return fmt.Errorf("it has more than %d keys and list items, or %d MiB: split it, %s", maxYAMLTotal, maxYAMLFile>>20, advice)
		}
	}
	return nil
}

// count returns how often the strings occur in data, all together.
func count(data []byte, strings ...string) (n int) {
	for _, s := range strings {
		n += bytes.Count(data, []byte(s))
	}
	return n
}

// describeSyntax returns the library's message, with advice if the line shows a common mistake.
func describeSyntax(err *yaml.LoadError, data []byte) string {
	message := "not valid YAML or JSON: " + err.Message
	if err.ContextMsg != "" && err.ContextMark.Line != err.Mark.Line {
		message += fmt.Sprintf(", %s from line %d", err.ContextMsg, err.ContextMark.Line)
	}
	number := 0
	for line := range bytes.Lines(data) {
		number++
		switch {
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
