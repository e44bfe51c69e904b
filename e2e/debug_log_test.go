package e2e

import (
	"strings"
	"testing"

	"github.com/mspw/mspw/internal/lab"
)

func TestDebugLogShowsLabelMessages(t *testing.T) {
	n := newLab(t).Pair(lab.Direct)
	n.U1.Flags = []string{"--log-level", "debug"}
	n.Up().Add("acme", "--id 1")
	n.WaitUp("acme")

	for _, want := range []string{
		`msg="label message received" peer=198.51.100.2 message="Mapping instance label=`,
		`msg="label message sent" peer=198.51.100.2 message="Mapping path label=`,
		`source=198.51.100.2 target=198.51.100.1 id=1 attempt=`,
	} {
		if !strings.Contains(n.U1.Log(), want) {
			t.Errorf("the debug log lacks %s", want)
		}
	}
	if strings.Contains(n.U2.Log(), "label message") {
		t.Error("label messages are logged at the default level")
	}
}
