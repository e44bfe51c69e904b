package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// TestNonsenseFilesUnderAMemoryCap gives apply files that are just under its limits, or past them.
func TestNonsenseFilesUnderAMemoryCap(t *testing.T) {
	t.Parallel()
	const full = 64<<20 - 100
	fill := func(head, item, tail string, size int) func() string {
		return func() string { return head + strings.Repeat(item, size/len(item)) + tail }
	}
	laughs := "x-0: &a0 {address: 198.51.100.2, description: " + strings.Repeat("a", 1000) + "}\n"
	for i := 1; i < 12; i++ {
		laughs += fmt.Sprintf("x-%d: &a%d {<<: [%s]}\n", i, i, strings.Repeat(fmt.Sprintf("*a%d,", i-1), 9))
	}
	path := filepath.Join(t.TempDir(), "file")
	for _, c := range []struct {
		name, want string
		text       func() string
	}{
		{"too long", "larger than the limit", fill("", "#", "", full+101)},
		{"one word", "split it", fill("", "a", "", full)},
		{"wrong items", "stopped after", fill("peers:\n", "- a: b\n", "", full)},
		{"one endless item", "divide it", fill("peers:\n- a: b\n", "  a: b\n", "", full)},
		{"a flow list at the limit", "expected keys", fill("[", "a,", "]", 2*199_990)},
		{"flow mappings at the limit", "expected keys", fill("{", "a,", "}: a\n---\na", 2*199_980)},
		{"a flow list past it", "divide it", fill("peers: [", "a,", "]", 2*200_000)},
		{"many documents", "split it", fill("", "a: ["+strings.Repeat("a,", 190_000)+"]\n---\n", "", 15<<20)},
		{"JSON at the limit", "stopped after", fill(`{"peers": [`, "1234567890,", "1]} // end", 11*4_999_990)},
		{"JSON under an unknown key", "an item has more than", fill(`{"piers": [`, "1,", "1]}", 2*4_999_990)},
		{"JSON past the limit", "split it", fill(`{"peers": [`, "1,", "1]}", full)},
		{"deep JSON", "beyond a depth of", fill(`{"peers": `+strings.Repeat("[", 1000), "]", "}", 1000)},
		{"deep YAML", "depth", fill("", "[", "", 100_000)},
		{"aliases", "with its aliases written out", func() string { return laughs + "peers: [*a11]" }},
		{"an alias of itself", "nested more than", func() string { return "peers: [&a {<<: *a}]" }},
		{"a long list in a value", "the limit is 1024", fill("routes: [{to: 0.0.0.0/0, via: '", ",", "'}]", 199_000)},
		{"a value at the limit", "the limit is 80", fill("peers: [{address: 198.51.100.2, description: ", "a", "}]", 16<<20-100)},
		{"a value past it", "split it", fill("peers: [{address: 198.51.100.2, description: ", "a", "}]", full)},
		{"a long value in JSON", "the limit is 1024", fill(`{"routes": [{"to": "0.0.0.0/0", "via": "`+strings.Repeat(",", 1024), "a", `"}]}`, full-1024)},
	} {
		if err := os.WriteFile(path, []byte(c.text()), 0o600); err != nil {
			t.Fatal(err)
		}
		// Past the cap, the Go runtime ends the process with status 2.
		cmd := exec.CommandContext(t.Context(), "prlimit", fmt.Sprint("--data=", 512<<20), binary, "--socket", path+".sock", "apply", "-f", path)
		out, err := cmd.CombinedOutput()
		if cmd.ProcessState.ExitCode() != 1 || !strings.Contains(string(out), c.want) {
			t.Errorf("%s: %v; want status 1 and %q in:\n%.500s", c.name, err, c.want, out)
			continue
		}
		t.Logf("%s: %v of CPU", c.name, cmd.ProcessState.UserTime()+cmd.ProcessState.SystemTime())
	}
}
