package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/lab/nstest"
)

// tutorialPrelude gives the tutorial its own /run for ip netns, and a way to wait for the output that it shows.
const tutorialPrelude = `set -e
mount -t tmpfs tmpfs /run
steady() { sed -E 's/[0-9.]+ ?(ms|µs)|label (in|out) [0-9]+|auto:[0-9]+/N/g; s/ +/ /g'; }
shows() {
	local deadline=$((SECONDS + %d)) out missing
	while out=$(eval "$1" 2>&1 || true); missing=$(steady <<<"$2" | grep -vxFf <(steady <<<"$out")); do
		[ $SECONDS -lt $deadline ] || { printf '%%s\nprinted:\n%%s\nbut not:\n%%s\n' "$1" "$out" "$missing"; exit 1; }
		sleep 0.2
	done
	echo "$out"
}
`

// TestTutorial runs the tutorial's commands. Those whose output it shows are repeated until they print each line of it.
func TestTutorial(t *testing.T) {
	nstest.NeedTool(t, "ping")
	l := newLab(t)
	page, err := os.ReadFile("../docs/tutorial.md")
	l.Must(err)
	script := fmt.Sprintf(tutorialPrelude, int(lab.Patience.Seconds()))
	quote := func(s string) string { return "'" + strings.ReplaceAll(strings.TrimSuffix(s, "\n"), "'", `'\''`) + "'" }
	for _, block := range regexp.MustCompile("```sh\n([^`]*)```(?:\n```text\n([^`]*)```)?").FindAllStringSubmatch(string(page), -1) {
		if commands, output := block[1], block[2]; output == "" {
			script += commands
		} else {
			script += "shows " + quote(commands) + " " + quote(output) + "\n"
		}
	}

	// Whatever the script starts ends with its PID namespace.
	cmd := exec.CommandContext(t.Context(), "unshare", "--mount", "--pid", "--mount-proc", "--kill-child", "timeout", "5m", "bash", l.File("tutorial.sh", script))
	var out strings.Builder
	cmd.Env, cmd.Stdout, cmd.Stderr = []string{"PATH=" + filepath.Dir(binary) + ":/usr/sbin:/usr/bin:/sbin:/bin", "TMPDIR=" + l.Dir}, &out, &out
	l.Must(l.Host("laptop").Start(cmd))
	if err := cmd.Wait(); err != nil || !strings.Contains(out.String(), "3 received") {
		t.Fatalf("%v\n%s", err, &out)
	}
	t.Log(&out)
}
