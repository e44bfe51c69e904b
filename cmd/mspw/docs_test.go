package main

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/urfave/cli/v2"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
)

const referenceHead = `<!-- Generated from cmd/mspw by: go test ./cmd/mspw -update -->
# Command line

    mspw [--socket PATH] [--json] COMMAND ...

Flags work before and after arguments. A list is separated by commas, or its flag is repeated.
[Provisioning](provisioning.md) has the forms of values and files.

| Exit status | Meaning |
|---|---|
| 0 | Done. |
| 1 | Failed; the reason is on standard error. With ~--json~, standard output also has ~{"error": ...}~. |
| 2 | Wrong usage; the daemon was not asked. |

Every command takes these flags:

`

// TestReference compares docs/cli.md with the help of the commands.
func TestReference(t *testing.T) {
	var page strings.Builder
	page.WriteString(strings.ReplaceAll(referenceHead, "~", "`"))
	app := newApp()
	describeFlags(&page, app.Flags)
	for _, cmd := range app.VisibleCommands() {
		describe(&page, "##", "mspw", cmd, nil)
	}
	const file = "../../docs/cli.md"
	want := strings.TrimSpace(page.String()) + "\n"
	if *update {
		if err := os.WriteFile(file, []byte(want), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	got, err := os.ReadFile(file)
	if diff := cmp.Diff(string(got), want); err != nil || diff != "" {
		t.Errorf("run go test ./cmd/mspw -update: %v\n%s", err, diff)
	}
}

func describe(page *strings.Builder, heading, parent string, cmd, add *cli.Command) {
	name := parent + " " + cmd.Name
	fmt.Fprintf(page, "%s `%s`\n\n%s%s.\n\n", heading, join(" ", name, cmd.ArgsUsage), strings.ToUpper(cmd.Usage[:1]), cmd.Usage[1:])
	if text := cmd.Description; strings.HasPrefix(text, "mspw ") || strings.HasPrefix(text, "(") {
		fmt.Fprintf(page, "```sh\n%s\n```\n\n", text)
	} else if text != "" {
		fmt.Fprintf(page, "%s\n\n", text)
	}
	describeFlags(page, slices.DeleteFunc(cmd.VisibleFlags(), func(f cli.Flag) bool {
		name := f.Names()[0]
		return findFlag(commonFlags(), name) != nil || cmd.Name == "set" && findFlag(add.Flags, name) != nil
	}))
	for _, sub := range cmd.VisibleCommands() {
		describe(page, heading+"#", name, sub, cmd.Command("add"))
	}
}

func describeFlags(page *strings.Builder, flags []cli.Flag) {
	if len(flags) == 0 {
		return
	}
	page.WriteString("| Flag | Meaning |\n|---|---|\n")
	for _, f := range flags {
		form, meaning, _ := strings.Cut(strings.ReplaceAll(f.String(), "|", `\|`), "\t")
		form, _, _ = strings.Cut(form, " [ ") // the library's way of saying that it may be repeated
		fmt.Fprintf(page, "| `%s` | %s |\n", form, meaning)
	}
	page.WriteString("\n")
}

func TestEveryKeyHasAFlag(t *testing.T) {
	app := newApp()
	for noun, object := range map[string]any{"peer": &config.Peer{}, "route": &config.Route{}, "pw": &config.Pseudowire{}, "switch": &config.Switch{}} {
		for _, field := range config.Fields(object)[1:] { // the first is the argument
			for _, verb := range []string{"add", "set"} {
				if has := findFlag(app.Command(noun).Command(verb).Flags, field.Key) != nil; has == config.IsPasswordKey(field.Key) {
					t.Errorf("mspw %s %s: --%s exists: %t", noun, verb, field.Key, has)
				}
			}
		}
	}
	for _, field := range config.Fields(&settings{}) {
		if findFlag(append(settingsFlags(), commonFlags()...), field.Key) == nil {
			t.Errorf("mspw run has no --%s", field.Key)
		}
	}
}

func TestTroubleshootingHasEveryCauseAndRefusal(t *testing.T) {
	read := func(path string) string {
		text, err := os.ReadFile("../../" + path)
		if err != nil {
			t.Fatal(err)
		}
		return string(text)
	}
	var wanted []string
	for _, cause := range regexp.MustCompile(` Cause = "(.*)"`).FindAllStringSubmatch(read("internal/report/report.go"), -1) {
		wanted = append(wanted, "| `"+cause[1]+"` |")
	}
	causes := len(wanted)
	onlyInNotifications := []pw.Code{pw.PWStatus, pw.EndOfLIB, pw.NoRoute, pw.LabelsAvailable, pw.TunnelEcho}
	for _, number := range regexp.MustCompile(` Code = (0x\w+)`).FindAllStringSubmatch(read("internal/pw/status.go"), -1) {
		n, _ := strconv.ParseUint(number[1], 0, 32)
		if code := pw.Code(n); !slices.Contains(onlyInNotifications, code) {
			wanted = append(wanted, "`"+code.String()+"`")
		}
	}
	if causes == 0 || len(wanted) == causes {
		t.Fatal("the constants have moved")
	}
	page := read("docs/troubleshooting.md")
	for _, text := range wanted {
		if !strings.Contains(page, text) {
			t.Errorf("docs/troubleshooting.md lacks %s", text)
		}
	}
}
