package cluster

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestRecordsSurviveARestart(t *testing.T) {
	t.Parallel()
	m := start(t, Config{}, defaultTimers)
	term := m.lead()
	if !m.Alone() || m.Role() != "leader" || m.network.tcp != nil {
		t.Errorf("alone %t, role %s, listener %v", m.Alone(), m.Role(), m.network.tcp)
	}
	must(t, term.Verify(t.Context()))
	term.Commit([]Change{put(1, "a"), put(2, "b"), put(3, "")})
	term.Commit([]Change{{Key: Key{1, 2}}, put(1, "c")})
	must(t, term.Commit(nil)())
	name := m.Members()[0].Name

	m = m.restart()
	m.lead()
	if want := (state{}).apply(put(1, "c"), put(3, "")); !m.received.equal(want) {
		t.Errorf("the new term has %v, want %v", m.received, want)
	}
	if got := m.Members(); len(got) != 1 || got[0] != (Member{name, "", true, true, true}) {
		t.Errorf("members %v, want only %s", got, name)
	}
}

func TestCloseFinishesQueuedCommits(t *testing.T) {
	t.Parallel()
	m := start(t, Config{}, slowTimers)
	term := m.lead()
	want := state{}
	var waits []func() error
	for i := range uint64(2000) {
		c := put(i%10, fmt.Sprint(i))
		want.apply(c)
		waits = append(waits, term.Commit([]Change{c}))
	}
	must(t, m.Close())
	for _, wait := range waits {
		must(t, wait())
	}
	wantError(t, term.Commit([]Change{put(1, "late")})(), "shutting down")
	m.restart().holds(want)
}

func TestABadChangeEndsTheTerm(t *testing.T) {
	t.Parallel()
	m := start(t, Config{}, slowTimers)
	for text, bad := range map[string]Change{
		"table 0 is outside":   {},
		"table 128 is outside": {Key: Key{Table: 128}},
		"over the limit":       {Key: Key{Table: 1}, Value: make([]byte, maxValue+1)},
	} {
		term := m.lead()
		first, second := term.Commit([]Change{put(1, "a"), bad}), term.Commit([]Change{put(2, "b")})
		wantError(t, first(), text)
		wantError(t, second(), text)
		wantError(t, term.Verify(t.Context()), text)
	}
	largest := Change{Key: Key{maxTable, 1<<64 - 1}, Value: make([]byte, maxValue)}
	must(t, m.lead().Commit([]Change{largest})())
	must(t, m.raft.Snapshot().Error())
	m.restart().holds(state{}.apply(largest))
}

func TestBackupAndRestore(t *testing.T) {
	t.Parallel()
	old := start(t, Config{}, slowTimers)
	saved := bulk(5000, 150, 0)
	must(t, old.lead().Commit(saved)())
	var backup bytes.Buffer
	must(t, old.Backup(t.Context(), &backup))
	good := backup.Bytes()

	g := form(t, 2, slowTimers)
	g.commit(put(1, "replaced"))
	m, term := g.leader()
	flipped, newer := bytes.Clone(good), bytes.Clone(good)
	flipped[len(good)/2] ^= 1
	newer[len(backupMagic)] = byte(latestFormat + 1)
	for text, bad := range map[string][]byte{
		"cut short":           good[:len(good)-1],
		"checksum":            flipped,
		"newer version":       newer,
		"more after its end":  append(bytes.Clone(good), 0),
		"does not start with": []byte("peers: [{address: 198.51.100.2}]"),
	} {
		wantError(t, m.Restore(t.Context(), bytes.NewReader(bad)), text)
	}
	_, _, err := readBackup(bytes.NewReader(good), netip.MustParseAddr("192.0.2.2"))
	wantError(t, err, "router ID 192.0.2.1, not 192.0.2.2")
	wantError(t, g.without(m)[0].Backup(t.Context(), &bytes.Buffer{}), "not the leader")
	must(t, term.Err())
	g.hold(state{}.apply(put(1, "replaced")))

	must(t, m.Restore(t.Context(), &backup))
	if !errors.Is(term.Err(), errRestored) {
		t.Errorf("the term ended with %v", term.Err())
	}
	m.lead()
	if !m.received.equal(state{}.apply(saved...)) {
		t.Errorf("the next term has %d records, want the backup's %d", len(m.received), len(saved))
	}
	g.hold(state{}.apply(saved...))
}

func TestBadSettings(t *testing.T) {
	t.Parallel()
	address, secret := newAddress(), NewSecret()
	taken := start(t, Config{Address: newAddress(), Secret: secret}, slowTimers)
	for text, cfg := range map[string]Config{
		"needs a cluster secret":  {Address: address},
		"needs a cluster address": {Join: []netip.AddrPort{address}},
		"one address and port":    {Address: netip.AddrPortFrom(address.Addr(), 0), Secret: secret},
		"witness cannot form":     {Address: address, Secret: secret, Witness: true},
		"3 members are expected":  {Address: address, Secret: secret, Join: []netip.AddrPort{newAddress()}, Expect: 3},
		"own address":             {Address: address, Secret: secret, Join: []netip.AddrPort{address}},
		"member name":             {Name: "a@b"},
		"address already in use":  {Address: taken.cfg.Address, Secret: secret},
	} {
		cfg.Dir, cfg.RouterID = t.TempDir(), routerID
		_, err := Open(cfg)
		wantError(t, err, text)
	}
}

func TestSecretFile(t *testing.T) {
	t.Parallel()
	secret, path := NewSecret(), filepath.Join(t.TempDir(), "key")
	must(t, os.WriteFile(path, []byte(secret.String()+"\n"), 0o600))
	if got, err := ReadSecretFile(path); err != nil || got != secret || got == NewSecret() {
		t.Errorf("read another secret, error %v", err)
	}
	must(t, os.Chmod(path, 0o640))
	_, err := ReadSecretFile(path)
	wantError(t, err, "open to other users (mode 0640)")

	for _, bad := range []string{"", "password", secret.String()[4:], "AAAA" + secret.String(), Secret{}.String()} {
		_, err := ParseSecret(bad)
		wantError(t, err, "not a cluster secret")
	}
	var log strings.Builder
	slog.New(slog.NewJSONHandler(&log, nil)).Info("", "secret", secret)
	if strings.Contains(log.String(), secret.String()) {
		t.Error("the secret is in the log")
	}
}
