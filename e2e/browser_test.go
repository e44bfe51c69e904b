package e2e

import (
	"bufio"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/lab/nstest"
)

// browser is a tab of headless Chromium on one of the lab's hosts. It speaks the DevTools
// protocol over pipes, because a socket would not reach into the host's network namespace.
type browser struct {
	t        *testing.T
	lab      *lab.Lab
	commands *os.File
	answers  *os.File
	reader   *bufio.Reader
	session  string
	lastID   int

	errors  []string // exceptions, and whatever the browser logged as an error
	fetched []string // URLs
}

type devtools = map[string]any

func newBrowser(t *testing.T, l *lab.Lab, host *lab.PE) *browser {
	t.Helper()
	nstest.NeedTool(t, "chromium")
	theirCommands, commands, err := os.Pipe()
	l.Must(err)
	answers, theirAnswers, err := os.Pipe()
	l.Must(err)
	home, err := os.MkdirTemp(l.Dir, "") //nolint:usetesting // Chromium's children may still write as the test ends
	l.Must(err)
	cmd := exec.Command("chromium", "--headless", "--remote-debugging-pipe", "--user-data-dir="+home,
		"--no-sandbox", // a lab needs root, and Chromium refuses to run as root without this flag
		"--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
		"--disable-component-update", "--disable-sync", "--disable-dev-shm-usage", "--hide-scrollbars")
	cmd.Env, cmd.ExtraFiles = append(os.Environ(), "HOME="+home), []*os.File{theirCommands, theirAnswers}
	l.Must(host.Namespace.Start(cmd))
	theirCommands.Close()
	theirAnswers.Close()
	t.Cleanup(func() {
		_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) // its own process group
		_ = cmd.Wait()
		commands.Close()
		answers.Close()
	})

	b := &browser{t: t, lab: l, commands: commands, answers: answers, reader: bufio.NewReader(answers)}
	var tab struct{ TargetID, SessionID string }
	b.call("Target.createTarget", devtools{"url": "about:blank"}, &tab)
	b.call("Target.attachToTarget", devtools{"targetId": tab.TargetID, "flatten": true}, &tab)
	b.session = tab.SessionID
	for _, domain := range []string{"Runtime", "Log", "Network"} {
		b.call(domain+".enable", nil, nil)
	}
	b.resize(1180, 800)
	return b
}

// call sends a command, records the events that come before its answer, and decodes the answer into result.
func (b *browser) call(method string, params devtools, result any) {
	b.t.Helper()
	b.lastID++
	command, err := json.Marshal(struct {
		ID      int      `json:"id"`
		Session string   `json:"sessionId,omitzero"`
		Method  string   `json:"method"`
		Params  devtools `json:"params,omitzero"`
	}{b.lastID, b.session, method, params})
	b.lab.Must(err)
	_, err = b.commands.Write(append(command, 0))
	b.lab.Must(err)
	b.lab.Must(b.answers.SetReadDeadline(time.Now().Add(2 * lab.Patience)))
	for {
		data, err := b.reader.ReadBytes(0)
		if err != nil {
			b.t.Fatalf("chromium: %s: %v", method, err)
		}
		var m struct {
			ID            int
			Method        string
			Error, Result json.RawMessage
			Params        struct {
				Request struct{ URL string }
				Entry   struct{ Level string }
			}
		}
		b.lab.Must(json.Unmarshal(data[:len(data)-1], &m))
		switch {
		case m.Method == "Network.requestWillBeSent":
			b.fetched = append(b.fetched, m.Params.Request.URL)
		case m.Method == "Runtime.exceptionThrown", m.Params.Entry.Level == "error":
			b.errors = append(b.errors, string(data))
		case m.ID != b.lastID:
		case m.Error != nil:
			b.t.Fatalf("chromium: %s: %s", method, m.Error)
		case result == nil:
			return
		default:
			b.lab.Must(json.Unmarshal(m.Result, result))
			return
		}
	}
}

func (b *browser) resize(width, height int) {
	b.call("Emulation.setDeviceMetricsOverride", devtools{"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false}, nil)
}

func (b *browser) open(url string) {
	b.t.Helper()
	b.call("Page.navigate", devtools{"url": url}, nil)
	b.waitFor("#live", "live")
}

// eval returns a script's value, or what it threw, as text.
func (b *browser) eval(format string, args ...any) string {
	b.t.Helper()
	var answer struct {
		Result struct{ Value, Description string }
	}
	b.call("Runtime.evaluate", devtools{"expression": "String(" + fmt.Sprintf(format, args...) + ")"}, &answer)
	return answer.Result.Value + answer.Result.Description
}

// text returns the texts of the elements that a selector matches, separated by "|".
func (b *browser) text(selector string) string {
	b.t.Helper()
	return b.eval("[...document.querySelectorAll(%q)].map(e => e.textContent).join('|')", selector)
}

// waitFor waits until a selector matches exactly these texts, in order.
func (b *browser) waitFor(selector string, texts ...any) {
	b.t.Helper()
	var want []string
	for _, text := range texts {
		want = append(want, fmt.Sprint(text))
	}
	b.lab.Wait(fmt.Sprintf("%s to be %q", selector, want), func() error {
		if got := b.text(selector); got != strings.Join(want, "|") {
			return fmt.Errorf("it is %q, under the banner %q", got, b.text("#banner"))
		}
		return nil
	})
}

func (b *browser) click(selector string) {
	b.t.Helper()
	equal(b.t, "a click on "+selector, b.eval("document.querySelector(%q).click()", selector), "undefined")
}

// filter replaces the text in the page's filter by typing.
func (b *browser) filter(text string) {
	b.eval("(f => { f.focus(); f.select() })(document.getElementById('filter'))")
	b.call("Input.insertText", devtools{"text": text}, nil)
}

// screenshot saves the whole page, if MSPW_SCREENSHOTS names a directory.
func (b *browser) screenshot(name string) {
	b.t.Helper()
	dir := os.Getenv("MSPW_SCREENSHOTS")
	if dir == "" {
		return
	}
	var shot struct{ Data []byte }
	b.call("Page.captureScreenshot", devtools{"captureBeyondViewport": true}, &shot)
	b.lab.Must(os.WriteFile(filepath.Join(dir, name+".png"), shot.Data, 0o644))
}
