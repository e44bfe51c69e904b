package main

import (
	"os/exec"
	"strings"
	"testing"
)

// The demo needs the lab's hosts, links and streams. Its other packages are tools for tests.
func TestProgramLinksNoTestTools(t *testing.T) {
	const lab = "github.com/mspw/mspw/internal/lab"
	out, err := exec.CommandContext(t.Context(), "go", "list", "-deps", ".").Output()
	if err != nil {
		t.Fatalf("go list: %v", err)
	}
	if !strings.Contains(string(out), lab+"\n") {
		t.Fatalf("go list does not name %s, which the demo uses:\n%s", lab, out)
	}
	for _, path := range strings.Fields(string(out)) {
		labTool := strings.HasPrefix(path, lab+"/") && path != lab+"/ns"
		testHelper := strings.HasPrefix(path, "github.com/mspw/") && strings.HasSuffix(path, "test")
		if labTool || testHelper {
			t.Errorf("mspw links %s, which only tests need", path)
		}
	}
}
