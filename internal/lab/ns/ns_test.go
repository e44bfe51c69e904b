package ns_test

import (
	"net"
	"os/exec"
	"strings"
	"testing"

	"github.com/mspw/mspw/internal/lab/nstest"
)

func TestSocketsStayInTheirNamespace(t *testing.T) {
	a, b := nstest.New(t), nstest.New(t)
	nstest.Veth(t, nstest.End{In: a, Name: "b", Address: "192.0.2.1/30"}, nstest.End{In: b, Name: "a", Address: "192.0.2.2/30"}, 1500)

	var listener net.Listener
	nstest.Do(t, b, func() (err error) {
		listener, err = net.Listen("tcp4", "192.0.2.2:646")
		return err
	})
	defer listener.Close()
	nstest.Do(t, a, func() error {
		conn, err := net.Dial("tcp4", "192.0.2.2:646")
		if err != nil {
			return err
		}
		return conn.Close()
	})
	if _, err := net.InterfaceByName("b"); err == nil {
		t.Error("the test is still inside the namespace")
	}
}

func TestDisableOffloads(t *testing.T) {
	a, b := nstest.New(t), nstest.New(t)
	nstest.Veth(t, nstest.End{In: a, Name: "core"}, nstest.End{In: b, Name: "core"}, 1500)
	if err := a.DisableOffloads("core"); err != nil {
		t.Fatal(err)
	}

	var out strings.Builder
	cmd := exec.Command(nstest.NeedTool(t, "ethtool"), "-k", "core")
	cmd.Stdout = &out
	if err := a.Start(cmd); err != nil {
		t.Fatal(err)
	}
	if err := cmd.Wait(); err != nil {
		t.Fatal(err)
	}
	for _, feature := range []string{"tx-checksumming", "tx-tcp-segmentation", "generic-segmentation-offload"} {
		if !strings.Contains(out.String(), feature+": off") {
			t.Errorf("%s is on:\n%s", feature, &out)
		}
	}
}
