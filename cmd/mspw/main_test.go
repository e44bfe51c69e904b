package main

import (
	"context"
	"flag"
	"fmt"
	"os"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/mspw/mspw/internal/api"
	"github.com/mspw/mspw/internal/api/apitest"
	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

var update = flag.Bool("update", false, "rewrite the golden output and docs/cli.md")

func TestMain(m *testing.M) {
	testscript.Main(m, map[string]func(){"mspw": func() {
		status := execute(context.Background(), os.Args[1:], os.Stdin, os.Stdout, os.Stderr)
		if status != 0 {
			fmt.Fprintf(os.Stderr, "[status %d]\n", status) // scripts can only tell zero from the rest
		}
		os.Exit(status)
	}})
}

// TestScripts runs the binary against the real handler on real sockets. $MSPW_SOCKET is an
// empty PE, $BUSY one in the state of busy, and $ALONE a member of it that has lost its leader.
func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir:           "testdata",
		UpdateScripts: *update,
		Setup: func(env *testscript.Env) error {
			alone := &apitest.Backend{State: busy()}
			alone.Leader.Store(new(""))
			env.Setenv("MSPW_SOCKET", apitest.Serve(t, api.Handler(&apitest.Backend{})))
			env.Setenv("BUSY", apitest.Serve(t, api.Handler(&apitest.Backend{State: busy()})))
			env.Setenv("ALONE", apitest.Serve(t, api.Handler(alone)))
			env.Setenv("TZ", "UTC")
			env.Setenv("GORACE", "atexit_sleep_ms=0") // or each command takes a second
			return nil
		},
	})
}

// hostile is what a peer might send to take over a terminal.
const hostile = "far\x1b[2J\u009b\u202e\nend"

func pe(n uint32) pw.RouterID { return pw.RouterID(198<<24 | 51<<16 | 100<<8 | n) }

// busy sets every field of the reports somewhere, so that the golden JSON holds each one.
func busy() apitest.State {
	then := time.Date(2026, 3, 1, 12, 0, 0, 0, time.UTC)
	up, standby := report.Condition{State: report.Up}, report.Condition{State: report.Standby}
	refused := report.Condition{State: report.Down, Cause: report.NoBandwidth, At: pe(3), Reason: "198.51.100.3 refused: not enough bandwidth"}
	small := report.Condition{State: report.Up, Cause: report.SmallMTU, At: pe(2), Reason: "the tunnel from 198.51.100.2 carries only an MTU of 1478"}
	watched, unwatched := report.NewWatch(pw.ByEcho|pw.ByBFD, 30*time.Millisecond), report.NewWatch(0, 3*time.Minute)
	local := report.End{
		Address: pe(1), Label: 48576, Type: pw.Ethernet, MTU: 1500, ControlWord: true, Group: 7,
		Status: "forwarding", StatusTLV: true, FlowLabel: "both", VCCV: "control word",
	}
	remote := local
	remote.Address, remote.Label, remote.Description = pe(4), 50001, hostile
	events := []report.Event{
		{Time: then, Kind: "pseudowire", Name: "acme", Condition: report.Condition{State: report.Down, Reason: hostile}},
		{Time: then.Add(time.Second), Kind: "pseudowire", Name: "acme", Condition: up, Protection: report.Protected},
	}
	segments := []report.Segment{
		{Peer: pe(2), FEC: "FEC 128 ethernet id 100", Local: report.End{Label: 48580, Type: pw.Ethernet}, Remote: report.End{Label: 16, Type: pw.Ethernet}},
		{Peer: pe(5), FEC: "FEC 128 ethernet id 200", Path: 1, Local: report.End{Label: 48581, Type: pw.Ethernet}, Stale: true},
	}
	peer := report.Peer{
		Address: pe(2), Condition: up, Watch: watched, Echo: "up", BFD: "up", Helping: true, Segments: 3, Retained: 1, Reserved: 100e6, Free: new(pw.Bandwidth(9900e6)),
		Config: config.Peer{Address: pe(2), AS: 65001, Bandwidth: 10e9, PasswordFile: "/etc/mspw/md5", Password: "s3cret"},
		Tunnel: report.Tunnel{Interface: "core0", NextHop: pe(129).Addr(), Labels: []pw.Label{16002}, MTU: 9000},
		Session: report.Session{
			State: "operational", Role: "passive", Since: then, KeepAlive: config.Duration(30 * time.Second), MD5: true,
			Capabilities: []string{"ms-pw", "end-of-lib"}, Sent: 12, Received: 11, Flaps: 2, Refusals: 3, LastError: hostile,
		},
	}
	peer.Session.Addresses = append(peer.Session.Addresses, pe(129).Addr())
	peer.Unused = []report.UnusedMapping{{FEC: "FEC 128 ethernet-tagged id 7", Label: 700, State: "retained", Reason: "no pseudowire has this type"}}
	return apitest.State{
		Status: report.Status{
			Ready: true, Role: "leader", Dataplane: "ebpf", RouterID: pe(1), AS: 65001, Started: then, LabelsUsed: 6, LabelsTotal: 1e6,
			LabelRange: defaults.Labels,
			Peers:      report.Count{Total: 2, Up: 1}, Pseudowires: report.Count{Total: 2, Up: 1}, Switched: report.Count{Total: 2, Up: 1},
		},
		Peers: []report.Peer{peer, {
			Address: pe(5), Config: config.Peer{Address: pe(5)}, Session: report.Session{State: "non existent"},
			Condition: report.Condition{State: report.Down, Cause: report.PeerDown, Reason: "no Hello"}, Tunnel: report.Tunnel{Fault: "no route"},
			Watch: report.NewWatch(0, 0), Echo: "waiting", EchoReason: "no echo label yet", BFD: "down", BFDReason: "the peer asks for authentication",
		}},
		Pseudowires: []report.Pseudowire{{
			Name: "acme", Condition: small, Watch: watched, PathMTU: 1478, Role: "active", Protection: "protected", Local: local, Remote: remote, Events: events,
			Config:   config.Pseudowire{Name: "acme", Interface: "eth1", Remote: pe(4), ID: 42, Backup: config.DisjointBackup},
			Counters: &report.Counters{SentPackets: 10, SentBytes: 1500, ReceivedPackets: 9, ReceivedBytes: 1400, ReceivedDrops: 1},
			Paths: []report.Path{
				{
					Condition: small, Watch: watched, PathMTU: 1478,
					Active: true, Priority: 2, Hops: []pw.RouterID{pe(2), pe(3)}, Peer: pe(2), LocalLabel: 48576, RemoteLabel: 50001,
				},
				{
					Condition: standby, Watch: unwatched, VCCVBFD: "down", VCCVBFDReason: "the far end does not offer it",
					Priority: 1, Hops: []pw.RouterID{pe(5), pe(6)}, Peer: pe(5), LocalLabel: 48577, RemoteLabel: 60001,
				},
			},
		}, {
			Name: "bolt", Condition: refused, Local: report.End{Address: pe(1), Label: 48578, Type: pw.Ethernet},
			Config: config.Pseudowire{Name: "bolt", Interface: "eth2", VLAN: 10, Remote: pe(7), ID: 43, Bandwidth: 40e9},
			Paths:  []report.Path{{Condition: refused, Hops: []pw.RouterID{pe(2), pe(3)}, Peer: pe(2)}},
		}},
		Switches: []report.Switch{
			{Name: "auto:1", Condition: up, Signaling: "ms-pw", Source: pe(8), Target: pe(9), ID: 5, Segments: segments},
			{
				Name: "x1", Signaling: "provisioned", Segments: segments,
				Condition: report.Condition{State: report.Down, Cause: report.Waiting, Reason: "no Mapping yet", At: pe(5)},
				Config:    &config.Switch{Name: "x1", Segments: [2]config.Segment{{Peer: pe(2), ID: 100}, {Peer: pe(5), ID: 200}}},
			},
		},
		Lookup: report.Lookup{NextHops: []pw.RouterID{pe(2)}, Candidates: []report.Candidate{
			{Peer: pe(5), Source: "route 198.51.100.0/24", Dropped: "it is down"}, {Peer: pe(2), Source: "gateway"},
		}},
		Members: []report.Member{
			{
				Name: "a", Address: "192.0.2.11:7646", Voter: true, Leader: true, Alive: true, Version: "v1.1.0", Secrets: []string{"0a1b2c3d"},
				Fitness:  &report.Fitness{Tunnels: report.Count{Total: 2, Up: 1}, Ports: report.Count{Total: 3, Up: 2}, UnreachedPeers: []pw.RouterID{pe(3)}, FailedPorts: []string{"eth2"}},
				Settings: &report.Settings{AS: 65001, Labels: pw.LabelRange{Lo: 1000, Hi: 1999}, PopLabels: []pw.Label{16, 17}, Transit: true}, WithoutQuorum: report.Stop,
			},
			{Name: "b", Address: "192.0.2.12:7646", Voter: true},
			{Name: "w", Address: "192.0.2.13:7646", Voter: true, Alive: true, Version: "v1.1.0", Witness: true},
		},
		Events: events,
	}
}
