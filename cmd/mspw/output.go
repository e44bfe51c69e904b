package main

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/urfave/cli/v2"
	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/report"
)

// present writes value as JSON if that was asked for, and otherwise as text draws it.
func present[T any](c *cli.Context, value T, text func(*page, T)) error {
	if c.Bool("json") {
		return writeJSON(c.App.Writer, value)
	}
	p := &page{out: bufio.NewWriter(c.App.Writer)}
	text(p, value)
	p.endTable()
	return p.out.Flush()
}

// done reports a command that has nothing to show.
func done(c *cli.Context, format string, args ...any) error {
	message := fmt.Sprintf(format, args...)
	return present(c, map[string]string{"result": message}, func(p *page, _ map[string]string) { p.line("%s", message) })
}

// page is text for a terminal. All that goes into it is made printable, since peers write some of it.
type page struct {
	out  *bufio.Writer // keeps the first error for Flush
	rows [][]string
}

// line ends the table, if there is one, and writes a line.
func (p *page) line(format string, args ...any) {
	p.endTable()
	fmt.Fprintln(p.out, printable(fmt.Sprintf(format, args...)))
}

// row adds a row to the table. Its last cell does not widen its column.
func (p *page) row(cells ...string) {
	for len(cells) > 0 && cells[len(cells)-1] == "" {
		cells = cells[:len(cells)-1]
	}
	for i := range cells {
		cells[i] = printable(cells[i])
	}
	p.rows = append(p.rows, cells)
}

// field adds a row if any of the values is not empty.
func (p *page) field(name string, values ...string) {
	if value := join(", ", values...); value != "" {
		p.row(name, value)
	}
}

func (p *page) endTable() {
	var widths []int
	for _, row := range p.rows {
		widths = append(widths, make([]int, max(0, len(row)-len(widths)))...)
		for i, cell := range row {
			widths[i] = max(widths[i], utf8.RuneCountInString(cell))
		}
	}
	for _, row := range p.rows {
		for i, cell := range row {
			if i < len(row)-1 {
				cell += strings.Repeat(" ", widths[i]+2-utf8.RuneCountInString(cell))
			}
			_, _ = p.out.WriteString(cell)
		}
		_ = p.out.WriteByte('\n')
	}
	p.rows = nil
}

// printable escapes whatever could move the cursor or reorder the text.
func printable(s string) string {
	if !strings.ContainsFunc(s, unprintable) {
		return s
	}
	var b strings.Builder
	for _, r := range s {
		if unprintable(r) {
			b.WriteString(strings.Trim(strconv.QuoteRuneToASCII(r), "'"))
		} else {
			b.WriteRune(r)
		}
	}
	return b.String()
}

func unprintable(r rune) bool { return r == utf8.RuneError || !unicode.IsPrint(r) }

func writeJSON(w io.Writer, value any) error { return encodeJSON(w, value, "  ") }

// encodeJSON also escapes the controls above ASCII, which JSON allows and terminals obey.
func encodeJSON(w io.Writer, value any, indent string) error {
	var buf bytes.Buffer
	encoder := json.NewEncoder(&buf)
	encoder.SetIndent("", indent)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(value); err != nil {
		return err
	}
	out := bufio.NewWriter(w)
	for data := buf.Bytes(); ; {
		i := bytes.IndexFunc(data, func(r rune) bool { return r > '~' && !unicode.IsPrint(r) })
		if i < 0 {
			_, _ = out.Write(data) // Flush reports errors
			return out.Flush()
		}
		r, size := utf8.DecodeRune(data[i:])
		_, _ = out.Write(data[:i])
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(out, `\u%04x`, unit)
		}
		data = data[i+size:]
	}
}

// join joins the parts that are not empty.
func join(separator string, parts ...string) (s string) {
	for _, part := range parts {
		if s != "" && part != "" {
			s += separator
		}
		s += part
	}
	return s
}

func joinAll[T any](separator string, items []T) string {
	parts := make([]string, len(items))
	for i, item := range items {
		parts[i] = fmt.Sprint(item)
	}
	return strings.Join(parts, separator)
}

// given formats v, or returns "" if v is zero.
func given[T comparable](format string, v T) string {
	var zero T
	if v == zero {
		return ""
	}
	return fmt.Sprintf(format, v)
}

// cell is v in a table, where a dash stands for nothing.
func cell[T comparable](v T) string { return cmp.Or(given("%v", v), "-") }

func when(condition bool, text string) string {
	if condition {
		return text
	}
	return ""
}

func yesNo(b bool) string { return cmp.Or(when(b, "yes"), "no") }

func stamp(t time.Time) string { return when(!t.IsZero(), t.Local().Format(time.RFC3339)) }

// why is a condition's reason, with the PE at fault unless the reason names it.
func why(c report.Condition) string {
	if c.At == 0 || strings.Contains(c.Reason, c.At.String()) {
		return c.Reason
	}
	return join(" ", c.Reason, "(at "+c.At.String()+")")
}

func (p *page) condition(c report.Condition, notes ...string) {
	p.field("State", append([]string{string(c.State)}, notes...)...)
	p.field("Reason", why(c))
	p.field("Cause", string(c.Cause))
}

func isTerminal(stream any) bool {
	file, ok := stream.(*os.File)
	if !ok {
		return false
	}
	_, err := unix.IoctlGetTermios(int(file.Fd()), unix.TCGETS)
	return err == nil
}

// progress shows on a terminal what is taking long, until the function that it returns is called.
func progress(c *cli.Context, format string, args ...any) (stop func()) {
	w := c.App.ErrWriter
	if !isTerminal(w) {
		return func() {}
	}
	quit, quiet := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(quiet)
		const eraseLine = "\r\x1b[K"
		what, start, erase := printable(fmt.Sprintf(format, args...)), time.Now(), ""
		for {
			select {
			case <-time.After(300 * time.Millisecond):
				erase = eraseLine
				fmt.Fprintf(w, "%s%s: %.1f s", erase, what, time.Since(start).Seconds())
			case <-quit:
				fmt.Fprint(w, erase)
				return
			}
		}
	}()
	return func() {
		close(quit)
		<-quiet
	}
}
