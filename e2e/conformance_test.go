package e2e

import (
	"testing"
	"time"

	"github.com/mspw/mspw/internal/pw"
)

func TestOneFlagSetsBothRestartTimers(t *testing.T) {
	u, _, v := vendorAtEdge(t, pw.Capabilities{})
	v.addPWid(u, 7)
	for flag, want := range map[string]pw.Restart{
		"77s": {Capable: true, Reconnect: 77 * time.Second, Recovery: 77 * time.Second},
		"0s":  {},
	} {
		u.Flags = []string{"--graceful-restart", flag}
		u.Restart()
		v.open(u)
		equal(t, "the FT Session TLV with "+flag, v.conn.Remote.Capabilities.Restart, want)
	}
}
