package pe

import (
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/engine"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/record"
	"github.com/mspw/mspw/internal/report"
	"github.com/mspw/mspw/internal/segment"
)

func onLink(n uint8) pw.RouterID { return 192<<24 | 2<<8 | pw.RouterID(n) }

func putPeers(peers ...config.Peer) Edit { return Edit{Put: config.Document{Peers: peers}} }

func TestTunnelHasTheEndsOfTheSession(t *testing.T) {
	settings := Config{Config: segment.Config{RouterID: self, Labels: pw.LabelRange{Lo: 16, Hi: 99}}}
	p, follower := newPE(settings), NewMirror(0)
	records := map[record.Table]record.Change{} // One peer has at most one record in each table.
	// check compares the tunnel of the leader, of a follower, and of a PE that has restarted.
	check := func(input Input, transport netip.Addr, addresses ...netip.Addr) {
		t.Helper()
		step(t, p, input)
		batch := step(t, p, TakeBatch{}).Batch
		for _, change := range batch.Records {
			change.Value = slices.Clone(change.Value)
			records[change.Table] = change
			if _, err := follower.Apply(new(pw.Forwarding), change, nil); err != nil {
				t.Fatal(err)
			}
		}
		p.Advance(batch)
		restarted, err := Load(settings, maps.Values(records))
		if err != nil {
			t.Fatal(err)
		}
		for _, got := range slices.Concat(p.Tunnels(), follower.Tunnels(), restarted.Tunnels()) {
			known := slices.Compact(slices.SortedFunc(slices.Values(got.Addresses), netip.Addr.Compare))
			if got.Source != onLink(1).Addr() || got.Transport != transport || !slices.Equal(known, addresses) {
				t.Errorf("after %+v the tunnel is %+v", input, got)
			}
		}
	}
	hello, transport := onLink(2).Addr(), onLink(6).Addr()
	step(t, p, Formats{Write: record.LatestFormat})
	check(putPeers(config.Peer{Address: west, HelloAddress: onLink(2), LocalAddress: onLink(1)}), hello)
	check(Transport{Peer: west, Address: transport}, transport, transport)
	check(Addresses{Peer: west, Addresses: []netip.Addr{west.Addr()}}, transport, transport, west.Addr())
	check(Transport{Peer: west, Address: west.Addr()}, netip.Addr{}, west.Addr())
}

func TestAnAddressStandsForOneMachine(t *testing.T) {
	p := newTestPE(t)
	step(t, p, Formats{Write: record.LatestFormat})
	step(t, p, putPeers(config.Peer{Address: west, HelloAddress: onLink(2), BFDAddress: onLink(2), LocalAddress: onLink(1)}))
	for fault, peer := range map[string]config.Peer{
		"192.0.2.2 is an address of peer 198.51.100.2":    {Address: east, HelloAddress: onLink(2)},
		"198.51.100.2 is an address of peer 198.51.100.2": {Address: east, BFDAddress: west},
		"is an address of peer":                           {Address: onLink(2)},
		"is the local-address towards another peer":       {Address: east, HelloAddress: onLink(1)},
		"198.51.100.3 is an address of peer":              {Address: far, LocalAddress: east},
		"own router ID":                                   {Address: east, HelloAddress: self},
	} {
		if err := p.Step(engine.Clock{}, putPeers(peer)).Err; err == nil || !strings.Contains(err.Error(), fault) {
			t.Errorf("got %v, want %q", err, fault)
		}
	}
	// Peers may share our address, and may trade theirs.
	step(t, p, putPeers(
		config.Peer{Address: east, HelloAddress: onLink(2), LocalAddress: onLink(1)},
		config.Peer{Address: west, HelloAddress: onLink(3), LocalAddress: onLink(1)}))
}

func TestStoredBFDPasswordMustSuitANewType(t *testing.T) {
	p := newTestPE(t)
	step(t, p, Formats{Write: record.LatestFormat})
	peer := config.Peer{Address: west, BFDPasswordFile: "/key", BFDPassword: strings.Repeat("k", 20)}
	step(t, p, putPeers(peer))
	if shown := p.PeerReport(west, report.Session{}).Config; shown.BFDPassword != "" {
		t.Errorf("the report has the password: %+v", shown)
	}
	peer.BFDPassword = ""
	peer.BFDAuth = config.KeyedMD5
	if err := p.Step(engine.Clock{}, putPeers(peer)).Err; err == nil || !strings.Contains(err.Error(), "20 bytes of key for keyed-md5") {
		t.Errorf("got %v", err)
	}
}
