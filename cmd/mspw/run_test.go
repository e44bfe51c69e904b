package main

import (
	"context"
	"io"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/mspw/mspw/internal/node"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
	"github.com/mspw/mspw/stitch"
)

// configured returns what `mspw run` would start the daemon with.
func configured(t *testing.T, args string) (got node.Config, err error) {
	app := newApp()
	app.Writer, app.ErrWriter = io.Discard, io.Discard
	run := runCommand(func(_ context.Context, cfg node.Config) error {
		got = cfg
		return nil
	})
	run.Flags = append(run.Flags, commonFlags()...)
	app.Commands = append(app.Commands[:0], run)
	line, err := parseLine(app, strings.Fields("run "+args))
	if err == nil {
		err = app.RunContext(t.Context(), line.ordered())
	}
	return got, err
}

func TestRunSettings(t *testing.T) {
	t.Setenv("MSPW_SOCKET", "")
	expect := func(args string, want node.Config) {
		t.Helper()
		got, err := configured(t, args)
		diff := cmp.Diff(want, got, cmpopts.IgnoreFields(node.Config{}, "Log", "Version", "Started", "FeedWatchdog"), cmpopts.EquateComparable(netip.AddrPort{}))
		if err != nil || diff != "" {
			t.Errorf("%s: %v\n%s", args, err, diff)
		}
	}
	expect("--router-id 198.51.100.1", node.Config{
		RouterID: pe(1), DataDir: "/var/lib/mspw", Socket: "/run/mspw/mspw.sock", Transit: true,
		Labels: pw.LabelRange{Lo: 48576, Hi: 1048575}, GracefulRestart: 2 * time.Minute, WithoutQuorum: report.Stop,
	})

	file := filepath.Join(t.TempDir(), "mspw.yaml")
	err := os.WriteFile(file, []byte("\ufeffRouter-ID: 198.51.100.1\r\nas: 1\r\ndata-dir: /file\r\nsocket: /file.sock\r\ndataplane: eBPF\r\n"+
		"transit: yes\r\ngraceful-restart: off\r\ncluster-address: 192.0.2.11\r\ncluster-key-file: /key\r\njoin: [192.0.2.12, '192.0.2.13:1']\r\n"), 0o600)
	if err != nil {
		t.Fatal(err)
	}
	t.Setenv("MSPW_CONFIG", file)
	t.Setenv("MSPW_AS", "2")
	t.Setenv("MSPW_DATA_DIR", "/variable")
	expect("--as 3 --transit=false --labels 100-200 --pop-labels 16 --member-name a --floating-interface lo --core-interfaces c0,c1 "+
		"--witness --bootstrap-expect 3 --without-quorum Forward", node.Config{
		Witness: true, BootstrapExpect: 3, WithoutQuorum: report.Forward,
		RouterID: pe(1), AS: 3, DataDir: "/variable", Socket: "/file.sock", Dataplane: stitch.EBPF,
		Labels: pw.LabelRange{Lo: 100, Hi: 200}, PopLabels: []pw.Label{16}, MemberName: "a", FloatingInterface: "lo",
		ClusterAddress: netip.MustParseAddrPort("192.0.2.11:7646"), ClusterKeyFile: "/key", CoreInterfaces: []string{"c0", "c1"},
		Join: []netip.AddrPort{netip.MustParseAddrPort("192.0.2.12:7646"), netip.MustParseAddrPort("192.0.2.13:1")},
	})
}

func TestRunRefuses(t *testing.T) {
	const id = "--router-id 198.51.100.1 "
	const member = id + "--cluster-address 192.0.2.11 --cluster-key-file /key "
	for args, want := range map[string]string{
		"":                                  "--router-id is required",
		"--router-id 224.0.0.2":             "not a unicast address",
		id + "--labels 200-100":             "not a range",
		id + "--dataplane dpdk":             "dpdk",
		id + "--cluster-address 0.0.0.0":    "not a machine's address",
		id + "--cluster-address 192.0.2.11": "needs --cluster-key-file",
		id + "--join 192.0.2.11":            "need --cluster-address",
		id + "--pop-labels 50000":           "outside --labels",
		id + "--without-quorum go":          "neither stop nor forward",
		id + "--bootstrap-expect 3":         "needs --cluster-address",
		member + "--witness":                "--witness needs",
		member + "--bootstrap-expect 3 --join 192.0.2.11,192.0.2.12": "name 2 members",
		id + "--config /nonexistent":                                 "no such file",
	} {
		if cfg, err := configured(t, args); err == nil || !strings.Contains(err.Error(), want) || cfg.Log != nil {
			t.Errorf("%s: got %v; want %q", args, err, want)
		}
	}
}

func TestRunTellsSystemd(t *testing.T) {
	path := filepath.Join(t.TempDir(), "n")
	systemd, err := net.ListenPacket("unixgram", path)
	if err != nil {
		t.Fatal(err)
	}
	defer systemd.Close()
	t.Setenv("NOTIFY_SOCKET", path)
	t.Setenv("WATCHDOG_USEC", "20000000")
	cfg, err := configured(t, "--router-id 198.51.100.1")
	if err != nil || cfg.WatchdogInterval != 5*time.Second {
		t.Fatalf("the watchdog is fed every %v: %v", cfg.WatchdogInterval, err)
	}
	cfg.Started()
	cfg.FeedWatchdog()
	_ = systemd.SetDeadline(time.Now().Add(time.Minute))
	for _, want := range []string{"READY=1", "WATCHDOG=1"} {
		state := make([]byte, 64)
		if n, _, err := systemd.ReadFrom(state); string(state[:n]) != want {
			t.Errorf("systemd heard %q, %v", state[:n], err)
		}
	}
	t.Setenv("WATCHDOG_PID", "1")
	if timeout := watchdogTimeout(); timeout != 0 {
		t.Errorf("another process's watchdog of %v is fed", timeout)
	}
}
