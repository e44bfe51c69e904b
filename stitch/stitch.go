// Package stitch programs the kernel to forward pseudowires. Labels are swapped by AF_MPLS
// routes or by eBPF programs, and attachment circuits always use eBPF. No customer frame
// passes through user space, and forwarding goes on after the process has ended.
package stitch

import (
	"fmt"
	"log/slog"
	"net/netip"
	"strings"
	"time"

	"github.com/mspw/mspw/internal/pw"
)

// Backend says what swaps labels.
type Backend uint8

// The back ends.
const (
	Auto   Backend = iota // Kernel where AF_MPLS exists, else EBPF
	Kernel                // AF_MPLS routes
	EBPF                  // a tc program
)

var backendNames = [...]string{"auto", "kernel", "ebpf"}

func (b Backend) String() string {
	if int(b) < len(backendNames) {
		return backendNames[b]
	}
	return fmt.Sprintf("back end %d", uint8(b))
}

// MarshalText writes the back end's name.
func (b Backend) MarshalText() ([]byte, error) { return []byte(b.String()), nil }

// UnmarshalText reads a back end's name, in any letter case.
func (b *Backend) UnmarshalText(text []byte) error {
	for i, name := range backendNames {
		if strings.EqualFold(string(text), name) {
			*b = Backend(i)
			return nil
		}
	}
	return fmt.Errorf("%q is not a data plane: use auto, kernel or ebpf", text)
}

// Config is a machine's data plane settings.
type Config struct {
	RouterID pw.RouterID
	Backend  Backend
	// Labels is the dynamic range. Static pseudowires may use labels outside it too.
	Labels pw.LabelRange
	// PopLabels are our own tunnel labels, where the penultimate hop does not pop.
	PopLabels []pw.Label
	// KeepLabels makes Open ignore Labels and PopLabels if it adopts the tables of an earlier run.
	// The values in those tables then stay until SetLabels.
	KeepLabels bool
	// CoreInterfaces accept labelled packets although none of our tunnels leaves by them.
	CoreInterfaces []string
	Log            *slog.Logger
}

// State is a snapshot of the kernel's state. Its maps and slices are shared: callers must not change them.
type State struct {
	Tunnels   map[pw.RouterID]pw.TunnelState
	Ports     map[string]pw.Port  // every interface, by name
	Failed    map[pw.Label]string // the Swaps, Ends and Echoes that are not installed, and why
	Routes    uint64              // grows when IP routes change, or the peers that their next hops are
	Addresses []netip.Addr        // the host's own, IPv4 only
	// Customers has an entry for each interface name that a circuit needs, even if there is no such interface.
	Customers map[string]PortState
	// Echoes has the tunnel echo's verdict for each target of SetEchoes.
	Echoes map[pw.RouterID]pw.Liveness
	// Assigned has the IPv4 addresses in the daemon's VRF, in order, but none of host scope.
	Assigned []Assigned
}

// Assigned is an address of one of the host's interfaces.
type Assigned struct {
	Interface string
	Address   netip.Addr
	Subnet    netip.Prefix // masked; for "ip address add A peer B" it is B's prefix
}

// Probe is a VCCV packet that ended here (RFC 5085, RFC 6073 §9).
type Probe struct {
	Label   pw.Label    // the pseudowire label that it arrived with
	From    pw.RouterID // the peer that was given the label, or else a border link's only peer; zero if unknown
	TTL     uint8
	Payload []byte // what follows the label stack, the ACH included
	Time    time.Time
}
