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

// present writes a command's result: as JSON with --json, and otherwise as text, by calling format.
func present[T any](c *cli.Context, value T, format func(*printer, T)) error {
	if c.Bool("json") {
		return writeJSON(c.App.Writer, value)
	}
	p := &printer{out: bufio.NewWriter(c.App.Writer)}
	format(p, value)
	p.endTable()
	return p.out.Flush()
}

// printResult writes the result of a command that has only a message to show.
func printResult(c *cli.Context, format string, args ...any) error {
	message := fmt.Sprintf(format, args...)
	return present(c, map[string]string{"result": message}, func(p *printer, _ map[string]string) { p.line("%s", message) })
}

// printer writes lines and tables for a terminal. It escapes all control characters, since some of the text comes from peers.
type printer struct {
	out  *bufio.Writer // it remembers the first error, which Flush returns
	rows [][]string    // the current table, which is written when it ends
}

// line ends the table, if there is one, and writes a line.
func (p *printer) line(format string, args ...any) {
	p.endTable()
	fmt.Fprintln(p.out, printable(fmt.Sprintf(format, args...)))
}

// row adds a row to the table. It drops empty cells at the end, so that the line has no trailing spaces.
func (p *printer) row(cells ...string) {
	for len(cells) > 0 && cells[len(cells)-1] == "" {
		cells = cells[:len(cells)-1]
	}
	for i := range cells {
		cells[i] = printable(cells[i])
	}
	p.rows = append(p.rows, cells)
}

// field adds a row if any of the values is not empty.
func (p *printer) field(name string, values ...string) {
	if value := join(", ", values...); value != "" {
		p.row(name, value)
	}
}

// endTable writes the table with its columns aligned.
func (p *printer) endTable() {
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

// encodeJSON writes value as JSON. It also escapes the control characters
// above ASCII, which JSON would allow as they are, because terminals act on them.
func encodeJSON(w io.Writer, value any, indent string) error {
	var buf bytes.Buffer
	encoder := json.NewEncoder(&buf)
	encoder.SetIndent("", indent)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(value); err != nil {
		return err
	}
	out := bufio.NewWriter(w)
	data := buf.Bytes()
	for {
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

// optional formats v, or returns "" if v is zero.
func optional[T comparable](format string, v T) string {
	var zero T
	if v == zero {
		return ""
	}
	return fmt.Sprintf(format, v)
}

// cell formats v for a table. A zero value is shown as a dash.
func cell[T comparable](v T) string { return cmp.Or(optional("%v", v), "-") }

// when returns text if the condition holds, and otherwise "".
func when(condition bool, text string) string {
	if condition {
		return text
	}
	return ""
}

// choose returns one of two texts.
func choose(condition bool, ifTrue, ifFalse string) string {
	if condition {
		return ifTrue
	}
	return ifFalse
}

func yesNo(b bool) string { return choose(b, "yes", "no") }

func formatTime(t time.Time) string { return when(!t.IsZero(), t.Local().Format(time.RFC3339)) }

// reasonText returns a condition's reason. It adds the PE at fault, unless the reason names it.
func reasonText(c report.Condition) string {
	if c.At == 0 || strings.Contains(c.Reason, c.At.String()) {
		return c.Reason
	}
	return join(" ", c.Reason, "(at "+c.At.String()+")")
}

// stateText returns a condition's state. One that is up or standby and yet has a cause gets that too, so that it does not look healthy.
func stateText(c report.Condition) string {
	if c.Impaired() {
		return fmt.Sprintf("%s (%s)", c.State, c.Cause)
	}
	return string(c.State)
}

// watchText says what would find a silent failure, and how soon.
func watchText(w report.Watch) string {
	if w.DetectionMS == 0 {
		return "nothing"
	}
	watchers := cmp.Or(strings.Join(w.WatchedBy, " and "), "LDP's timers only")
	return fmt.Sprintf("%s (detection time %v)", watchers, time.Duration(w.DetectionMS)*time.Millisecond)
}

func (p *printer) condition(c report.Condition, notes ...string) {
	p.field("State", append([]string{stateText(c)}, notes...)...)
	p.field("Reason", reasonText(c))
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

// progress shows a message and the elapsed time on standard error, until stop is called.
// It shows nothing if that is not a terminal, or if the wait is short.
func progress(c *cli.Context, format string, args ...any) (stop func()) {
	w := c.App.ErrWriter
	if !isTerminal(w) {
		return func() {}
	}
	quit := make(chan struct{})
	finished := make(chan struct{})
	go func() {
		defer close(finished)
		const eraseLine = "\r\x1b[K"
		message := printable(fmt.Sprintf(format, args...))
		start := time.Now()
		shown := false
		for {
			select {
			case <-time.After(300 * time.Millisecond):
				shown = true
				fmt.Fprintf(w, "%s%s: %.1f s", eraseLine, message, time.Since(start).Seconds())
			case <-quit:
				if shown {
					fmt.Fprint(w, eraseLine)
				}
				return
			}
		}
	}()
	return func() {
		close(quit)
		<-finished
	}
}
