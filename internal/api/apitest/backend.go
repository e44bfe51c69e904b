// Package apitest is a daemon without a network, for testing the API and its
// clients: it keeps provisioning in memory and reports the state that it is given.
package apitest

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"iter"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/mspw/mspw/internal/api"
	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// State is what a Backend reports.
type State struct {
	Status      report.Status
	Peers       []report.Peer
	Pseudowires []report.Pseudowire
	Switches    []report.Switch
	Lookup      report.Lookup
	Members     []report.Member
	Events      []report.Event
}

// Backend is an api.Backend. Its zero value is a leader.
type Backend struct {
	State
	// Leader, if not nil, makes it a follower of whatever listens on that socket.
	Leader atomic.Pointer[string]
	// NoQuorum, if not nil, makes it a leader that has lost its quorum.
	NoQuorum error

	mu  sync.Mutex
	doc config.Document
}

// Serve serves h on a new socket until the test ends, and returns the socket's path.
func Serve(t testing.TB, h http.Handler) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "mspw") //nolint:usetesting // a test's own directory is too long for a socket
	if err != nil {
		t.Fatal(err)
	}
	path := filepath.Join(dir, "sock")
	listener, err := api.Listen(path)
	if err != nil {
		t.Fatal(err)
	}
	server := &http.Server{Handler: h}
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(func() {
		_ = server.Close()
		_ = os.RemoveAll(dir)
	})
	return path
}

// Status returns State.Status.
func (b *Backend) Status(context.Context) (report.Status, error) { return b.State.Status, nil }

// Lookup returns State.Lookup.
func (b *Backend) Lookup(context.Context, pw.Prefix) (report.Lookup, error) {
	return b.State.Lookup, nil
}

// Members returns State.Members.
func (b *Backend) Members(context.Context) ([]report.Member, error) { return b.State.Members, nil }

// Peers returns State.Peers and the provisioned peers, passwords included.
func (b *Backend) Peers(ctx context.Context, f report.Filter) ([]report.Peer, error) {
	doc, err := b.Export(ctx)
	peers := slices.Clone(b.State.Peers)
	for _, p := range doc.Peers {
		peers = append(peers, report.Peer{Address: p.Address, Config: p, Condition: report.Condition{State: report.Down}})
	}
	return match(peers, f, func(p report.Peer) report.Filter {
		return report.Filter{Name: p.Address.String(), State: p.State, Peer: p.Address}
	}), err
}

// Pseudowires returns State.Pseudowires.
func (b *Backend) Pseudowires(_ context.Context, f report.Filter) ([]report.Pseudowire, error) {
	return match(b.State.Pseudowires, f, func(p report.Pseudowire) report.Filter {
		return report.Filter{Name: p.Name, State: p.State, Peer: p.Config.Remote}
	}), nil
}

// Switches returns State.Switches.
func (b *Backend) Switches(_ context.Context, f report.Filter) ([]report.Switch, error) {
	return match(b.State.Switches, f, func(s report.Switch) report.Filter {
		return report.Filter{Name: s.Name, State: s.State, Peer: s.Segments[0].Peer}
	}), nil
}

func match[T any](rows []T, f report.Filter, describe func(T) report.Filter) []T {
	return slices.DeleteFunc(slices.Clone(rows), func(row T) bool {
		is := describe(row)
		return f.Name != "" && f.Name != is.Name || f.State != "" && f.State != is.State || f.Peer != 0 && f.Peer != is.Peer
	})
}

// Events yields State.Events, and then waits for the context to end.
func (b *Backend) Events(ctx context.Context) iter.Seq[report.Event] {
	return func(yield func(report.Event) bool) {
		for _, e := range b.State.Events {
			if !yield(e) {
				return
			}
		}
		<-ctx.Done()
	}
}

// Switchover succeeds for a pseudowire that has two paths.
func (b *Backend) Switchover(_ context.Context, name string) error {
	if !slices.ContainsFunc(b.State.Pseudowires, func(p report.Pseudowire) bool { return p.Name == name && len(p.Paths) > 1 }) {
		return config.Faults{{Section: config.PseudowiresSection, Name: name, Kind: config.Conflict, Message: "has no standby path"}}
	}
	return nil
}

// StepDown succeeds if there is another member.
func (b *Backend) StepDown(context.Context) error {
	if len(b.State.Members) < 2 {
		return errors.New("there is no other member")
	}
	return nil
}

// RemoveMember succeeds if there is such a member.
func (b *Backend) RemoveMember(_ context.Context, name string) error {
	if !slices.ContainsFunc(b.State.Members, func(m report.Member) bool { return m.Name == name }) {
		return errors.New("there is no member " + name)
	}
	return nil
}

// Backup writes the provisioning as JSON, passwords included.
func (b *Backend) Backup(ctx context.Context, w io.Writer) error {
	doc, _ := b.Export(ctx)
	return json.NewEncoder(w).Encode(doc)
}

// Restore reads what Backup wrote.
func (b *Backend) Restore(ctx context.Context, r io.Reader) error {
	edit := config.Edit{Prune: true}
	if err := json.NewDecoder(r).Decode(&edit.Put); err != nil {
		return errors.New("that is not a backup")
	}
	_, err := b.Edit(ctx, edit)
	return err
}

// Leading reports whether no Leader is set.
func (b *Backend) Leading() bool { return b.Leader.Load() == nil }

// LostQuorum returns NoQuorum.
func (b *Backend) LostQuorum() error { return b.NoQuorum }

// DialLeader connects to the Leader.
func (b *Backend) DialLeader(ctx context.Context) (net.Conn, error) {
	if leader := b.Leader.Load(); leader != nil && *leader != "" {
		return new(net.Dialer).DialContext(ctx, "unix", *leader)
	}
	return nil, errors.New("there is no quorum")
}

// Routes returns the provisioned ones.
func (b *Backend) Routes(ctx context.Context) ([]config.Route, error) {
	doc, err := b.Export(ctx)
	return doc.Routes, err
}

// Export returns the provisioning, passwords included.
func (b *Backend) Export(context.Context) (config.Document, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.doc, nil
}

// Update changes the named objects.
func (b *Backend) Update(ctx context.Context, names config.Names, change func(*config.Document) error) (config.Diff, error) {
	found, err := b.Edit(ctx, config.Edit{Delete: names, DryRun: true})
	if err == nil {
		err = change(&found.Old)
	}
	if err != nil {
		return config.Diff{}, err
	}
	return b.Edit(ctx, config.Edit{Put: found.Old})
}

// Edit changes the provisioning. It refuses the interface "absent0" as missing, and checks for no conflicts between objects.
func (b *Backend) Edit(_ context.Context, e config.Edit) (diff config.Diff, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	ed := editor{Edit: e}
	for i, p := range e.Put.Peers {
		for _, stored := range b.doc.Peers {
			if p.Address == stored.Address {
				e.Put.Peers[i].KeepPasswords(&stored)
			}
		}
	}
	for _, p := range e.Put.Pseudowires {
		if p.Interface == "absent0" {
			ed.refuse(config.PseudowiresSection, p.Name, config.Invalid, "interface", "there is no interface absent0")
		}
	}
	next := config.Document{
		Peers:       edit(&ed, b.doc.Peers, e.Put.Peers, e.Delete.Peers, &diff.Old.Peers, &diff.New.Peers),
		Routes:      edit(&ed, b.doc.Routes, e.Put.Routes, e.Delete.Routes, &diff.Old.Routes, &diff.New.Routes),
		Pseudowires: edit(&ed, b.doc.Pseudowires, e.Put.Pseudowires, e.Delete.Pseudowires, &diff.Old.Pseudowires, &diff.New.Pseudowires),
		Switches:    edit(&ed, b.doc.Switches, e.Put.Switches, e.Delete.Switches, &diff.Old.Switches, &diff.New.Switches),
	}
	if ed.faults == nil && !e.DryRun {
		b.doc = next
	}
	return diff, ed.faults.Err()
}

type editor struct {
	config.Edit
	faults config.Faults
}

func (e *editor) refuse(section, name string, kind config.FaultKind, key, message string) {
	e.faults = append(e.faults, config.Fault{Section: section, Name: name, Kind: kind, Key: key, Message: message})
}

// edit applies the edit to one section, and returns the section's new objects. It adds what changed to before and after.
func edit[T interface {
	config.Object
	Equal(T) bool
}, K any](e *editor, stored, put []T, deleted []K, before, after *[]T) (next []T) {
	section, _ := (*new(T)).Key()
	left := map[string]T{}
	for _, o := range stored {
		_, name := o.Key()
		left[name] = o
	}
	for _, key := range deleted {
		name := config.Field{Value: reflect.ValueOf(&key).Elem()}.String()
		if o, ok := left[name]; ok {
			*before = append(*before, o)
		} else {
			e.refuse(section, name, config.NotFound, "", "does not exist")
		}
		delete(left, name)
	}
	for _, o := range put {
		_, name := o.Key()
		switch old, exists := left[name]; {
		case !exists:
			*after = append(*after, o)
		case e.Create:
			e.refuse(section, name, config.Conflict, "", "exists already")
		case !old.Equal(o):
			*before = append(*before, old)
			*after = append(*after, o)
		}
		delete(left, name)
	}
	for _, o := range stored {
		_, name := o.Key()
		if _, untouched := left[name]; untouched && e.Prune {
			*before = append(*before, o)
		} else if untouched {
			next = append(next, o)
		}
	}
	return append(next, put...)
}
