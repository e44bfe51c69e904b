package cluster

import (
	"crypto/rand"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
)

const (
	identityFile = "member.json"
	logFile      = "raft.db"
	snapshotDir  = "snapshots" // named by Raft
	newSuffix    = ".new"

	memberIDLength = 16

	// identityFormat is the format of identityFile, which no later format has changed.
	identityFormat = firstFormat
)

// identity is the content of identityFile.
type identity struct {
	Format   int        `json:"format"`
	RouterID netip.Addr `json:"router_id"`
	// Cluster keeps apart logs with different histories. It is empty until a
	// joining member first reaches the others.
	Cluster string `json:"cluster"`
	// Member is made anew for every empty directory, so a machine that has
	// lost its disk cannot vote under its old ID.
	Member raft.ServerID `json:"member"`
	Name   string        `json:"name"`
	Origin origin        `json:"origin,omitzero"`
}

// origin says how a member came by its cluster ID.
type origin string

const (
	// joined also stands for a single machine, a recovered member and any member of the first release.
	joined origin = ""
	// founded is a member that started with a cluster address, found no cluster, and formed one.
	founded origin = "founded"
)

func randomID() string {
	var b [memberIDLength / 2]byte
	rand.Read(b[:])
	return hex.EncodeToString(b[:])
}

func defaultName(id raft.ServerID) string {
	host, err := os.Hostname()
	host, _, _ = strings.Cut(host, ".")
	if err != nil || checkName(host+"-0000") != nil {
		host = "member"
	}
	return host + "-" + string(id[:4])
}

// dataDir is a locked data directory.
type dataDir struct {
	path      string
	lock      *os.File
	store     *store
	snapshots *raft.FileSnapshotStore
}

func lockDir(path string) (*dataDir, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	if err := syscall.Flock(int(f.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); err != nil {
		if errors.Is(err, syscall.EWOULDBLOCK) {
			err = errors.New("in use by another mspw: stop that one, or choose another directory")
		}
		return nil, errors.Join(err, f.Close())
	}
	return &dataDir{path: path, lock: f}, nil
}

func (d *dataDir) close() error {
	var err error
	if d.store != nil {
		err = d.store.Close()
	}
	// A child process between fork and exec shares the descriptor, so closing is not enough.
	return errors.Join(err, syscall.Flock(int(d.lock.Fd()), syscall.LOCK_UN), d.lock.Close())
}

func (d *dataDir) file(name string) string { return filepath.Join(d.path, name) }

func (d *dataDir) has(name string) bool {
	_, err := os.Lstat(d.file(name))
	return !errors.Is(err, fs.ErrNotExist)
}

// readIdentity returns the zero identity for a directory that holds nothing of ours.
func (d *dataDir) readIdentity() (id identity, err error) {
	b, err := os.ReadFile(d.file(identityFile))
	if errors.Is(err, fs.ErrNotExist) {
		if snapshots, _ := os.ReadDir(d.file(snapshotDir)); d.has(logFile) || len(snapshots) > 0 {
			return id, withRemedy(identityFile, errors.New("it is missing"))
		}
		return id, nil
	}
	if err != nil {
		return id, err
	}
	// A newer format may give the other fields other types.
	err = json.Unmarshal(b, &id)
	if id.Format > int(identityFormat) || err == nil {
		err = checkFormat(id.Format, identityFormat)
	}
	if err == nil && (len(id.Member) != memberIDLength || !id.RouterID.IsValid() || checkName(id.Name) != nil) {
		err = errors.New("a field is missing or wrong")
	}
	return id, withRemedy(identityFile, err)
}

func (d *dataDir) writeIdentity(id identity) error {
	b, err := json.MarshalIndent(id, "", "  ")
	if err != nil {
		return err
	}
	f, err := os.OpenFile(d.file(identityFile+newSuffix), os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = f.Write(append(b, '\n'))
	if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
		return err
	}
	return d.publish(identityFile)
}

// publish renames a finished file to its final name, and syncs the directory.
func (d *dataDir) publish(name string) error {
	if err := os.Rename(d.file(name+newSuffix), d.file(name)); err != nil {
		return err
	}
	return d.lock.Sync()
}

// create writes a new log, which is empty for a member that will join, and
// then the identity. The log is published by load, so that a crash at any
// point leaves either no directory or a whole one.
func (d *dataDir) create(id identity, founder *raft.Server) error {
	if d.has(logFile) {
		// An earlier attempt to join left this log. Delete it only if Raft never used it.
		if span, err := checkLog(d.file(logFile)); err != nil || span.used {
			return withRemedy(identityFile, errors.New("it names no cluster"))
		}
	}
	for _, name := range []string{logFile, identityFile, logFile + newSuffix} {
		if err := os.RemoveAll(d.file(name)); err != nil {
			return err
		}
	}
	s, err := openStore(d.file(logFile+newSuffix), false)
	if err != nil {
		return err
	}
	if founder != nil {
		s.cancel() // a full disk is an error here, and not worth waiting for
		conf := raft.DefaultConfig()
		conf.LocalID = founder.ID
		err = raft.BootstrapCluster(conf, s, s, raft.NewDiscardSnapshotStore(), nil, raft.Configuration{Servers: []raft.Server{*founder}})
	}
	if err := errors.Join(err, s.Close()); err != nil {
		return err
	}
	return d.writeIdentity(id)
}

// load checks the whole directory before it opens anything for writing, and
// restores the snapshot into f. It refuses a directory that needs more than reads.
func (d *dataDir) load(f *fsm, reads formats, log hclog.Logger) (err error) {
	if !d.has(logFile) && d.has(logFile+newSuffix) {
		if err := d.publish(logFile); err != nil {
			return err
		}
	}
	span, err := checkLog(d.file(logFile))
	if err != nil {
		return withRemedy(logFile, err)
	}
	if err := os.MkdirAll(d.file(snapshotDir), 0o700); err != nil {
		return err
	}
	// Keep only one snapshot: the log entries that follow an older one are deleted.
	if d.snapshots, err = raft.NewFileSnapshotStoreWithLogger(d.path, 1, log); err != nil {
		return err
	}
	if err := restoreSnapshot(d.snapshots, f, span); err != nil {
		return withRemedy(snapshotDir, err)
	}
	if required := highest(span.formats, f.formatsInUse()); !reads.covers(required) {
		return fmt.Errorf("%w (%v; this one reads up to %v): run the newer version", errNewer, required, reads)
	}
	entries, err := os.ReadDir(d.file(snapshotDir))
	if err != nil {
		return err
	}
	for _, e := range entries {
		if strings.HasSuffix(e.Name(), ".tmp") { // left by a crash
			if err := os.RemoveAll(filepath.Join(d.file(snapshotDir), e.Name())); err != nil {
				return err
			}
		}
	}
	if d.store, err = openStore(d.file(logFile), false); err != nil {
		return err
	}
	d.store.raiseFormats(span.formats)
	return nil
}

// withRemedy adds to a file's error what the operator should do about it.
func withRemedy(name string, err error) error {
	switch {
	case err == nil, errors.Is(err, fs.ErrPermission):
		return err
	case errors.Is(err, errNewer):
		return fmt.Errorf("%s: %w: run the newer version", name, err)
	}
	return fmt.Errorf("%s is corrupt: %w; move the directory aside, then join the cluster again or restore a backup", name, err)
}
