// Package node is the daemon: the event loop that joins a PE's state machines
// to LDP, BFD, Raft, the kernel and the API.
package node

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
	"github.com/mspw/mspw/internal/vrf"
	"github.com/mspw/mspw/internal/web"
	"github.com/mspw/mspw/stitch"
)

// Config is one machine's own settings. The PE's provisioning lives in Raft.
type Config struct {
	RouterID  pw.RouterID
	AS        pw.ASN
	DataDir   string
	Socket    string
	Dataplane stitch.Backend
	Labels    pw.LabelRange
	PopLabels []pw.Label // our own tunnel labels, where the penultimate hop does not pop
	Transit   bool       // switch other PEs' dynamically placed pseudowires

	// CoreInterfaces may bring labelled packets although no tunnel of ours leaves by them.
	CoreInterfaces []string

	// GracefulRestart is how long a restarting PE is waited for (RFC 3478). Zero turns it off.
	GracefulRestart time.Duration

	MemberName        string
	ClusterAddress    netip.AddrPort
	ClusterKeyFile    string
	Join              []netip.AddrPort
	FloatingInterface string
	BootstrapExpect   int
	Witness           bool // only vote, and never serve
	WithoutQuorum     report.WithoutQuorum

	// HTTP is where to serve metrics, health and the status page, if anywhere.
	HTTP web.Address

	Version string
	Log     *slog.Logger

	// Started, if not nil, is called once: when the member is ready, or has waited a little for the rest of its cluster.
	Started func()
	// FeedWatchdog is called by the event loop every WatchdogInterval, unless that is zero.
	FeedWatchdog     func()
	WatchdogInterval time.Duration
}

// checkRouterID keeps a mistyped router ID from being bound into a new data directory.
func (c *Config) checkRouterID() error {
	if c.FloatingInterface != "" || c.ClusterAddress.IsValid() {
		return nil
	}
	conn, err := net.ListenUDP("udp4", net.UDPAddrFromAddrPort(netip.AddrPortFrom(c.RouterID.Addr(), 0)))
	if err == nil {
		return conn.Close()
	}
	if !errors.Is(err, syscall.EADDRNOTAVAIL) {
		return fmt.Errorf("bind the router ID: %w", err)
	}
	err = missingRouterID(c.RouterID)
	if _, missing := os.Stat(filepath.Join(c.DataDir, "member.json")); errors.Is(missing, fs.ErrNotExist) {
		return err
	}
	c.Log.Warn("no session can come up yet", "error", err)
	return nil
}

// missingRouterID says why the daemon cannot bind its router ID, and what to do.
func missingRouterID(id pw.RouterID) error {
	// If either lookup fails, the advice is that for a machine without VRFs.
	own, _ := vrf.Own()
	holders, _ := vrf.OfAddress(id.Addr())
	if len(holders) > 0 && !slices.Contains(holders, own) {
		return fmt.Errorf("the router ID %v is in %v, and mspw is in %v: %s", id, holders[0], own, holders[0].HowToStart())
	}
	return fmt.Errorf("no interface has the router ID %v: add it with 'ip address add %[1]v/32 dev %s', or give --floating-interface", id, own.Loopback())
}
