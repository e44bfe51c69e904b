// Package api is the daemon's versioned HTTP and JSON interface: the handler
// on the control socket, the forwarding between members, and the client.
package api

import (
	"context"
	"encoding/json"
	"io"
	"iter"
	"net"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// DefaultSocket is where the daemon listens unless told otherwise.
const DefaultSocket = "/run/mspw/mspw.sock"

// Backend is the daemon as the API sees it. Its methods are called concurrently.
// An error that is a config.Faults reaches the client as one.
type Backend interface {
	Status(context.Context) (report.Status, error)
	// Peers, Pseudowires and Switches return an empty list if nothing matches.
	Peers(context.Context, report.Filter) ([]report.Peer, error)
	Pseudowires(context.Context, report.Filter) ([]report.Pseudowire, error)
	Switches(context.Context, report.Filter) ([]report.Switch, error)
	Routes(context.Context) ([]config.Route, error)

	// Export, Edit and Update may return passwords: the handler removes them.
	Export(context.Context) (config.Document, error)
	// Edit is given only objects that pass Validate. A peer with its
	// PasswordFile unchanged and no Password keeps the stored password.
	Edit(context.Context, config.Edit) (config.Diff, error)
	// Update reads the named objects, lets change alter them, and stores them, atomically.
	// change validates the objects itself. It must not write into a slice that they hold, only replace it.
	Update(ctx context.Context, names config.Names, change func(*config.Document) error) (config.Diff, error)

	Switchover(ctx context.Context, name string) error
	// Ping and Trace are given only probes that pass Validate. A fault on the path is no error.
	Ping(context.Context, report.Probe) (report.Hop, error)
	Trace(context.Context, report.Probe) (report.Trace, error)
	Lookup(ctx context.Context, target pw.Prefix) (report.Lookup, error)
	// Events yields changes from now until the context ends.
	Events(context.Context) iter.Seq[report.Event]

	Members(context.Context) ([]report.Member, error)
	StepDown(context.Context) error
	RemoveMember(ctx context.Context, name string) error
	Backup(context.Context, io.Writer) error
	Restore(context.Context, io.Reader) error

	// Leading reports whether this member runs the PE, as the leader or as one that has lost its quorum.
	Leading() bool
	// LostQuorum returns nil unless this member runs the PE without a quorum.
	LostQuorum() error
	// DialLeader connects to the leader's MemberHandler, or says why it cannot.
	DialLeader(context.Context) (net.Conn, error)
}

// Patch changes some keys of the named objects and keeps the rest.
type Patch struct {
	Names config.Names `json:"names"`
	// Set holds each key's new value; null restores the default.
	Set map[string]json.RawMessage `json:"set"`
}

// Failure is the body of every response that is not a success.
type Failure struct {
	Error  string        `json:"error"`
	Faults config.Faults `json:"faults,omitempty"`
}

// staleHeader marks an answer from a member that found no leader. Its value is the reason.
const staleHeader = "Mspw-Stale"

// The limits on a request's body.
const (
	maxRequest = 64 << 20
	maxObjects = 1_000_000 // an empty object takes three bytes in JSON, but hundreds in memory
	maxValues  = 8_000_000
	maxBackup  = 4 << 30
)
