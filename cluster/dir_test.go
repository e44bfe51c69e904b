package cluster

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/lab/nstest"
)

// sample is what the fixtures hold.
func sample() state {
	return state{}.apply(put(1, "before the snapshot"), put(3, ""), Change{Key: Key{127, 1 << 63}, Value: []byte("after the snapshot")})
}

// files reads a whole directory.
func files(t testing.TB, dir string) map[string][]byte {
	t.Helper()
	all := make(map[string][]byte)
	must(t, fs.WalkDir(os.DirFS(dir), ".", func(name string, e fs.DirEntry, err error) error {
		if err == nil && !e.IsDir() {
			all[name], err = os.ReadFile(filepath.Join(dir, name))
		}
		return err
	}))
	return all
}

func writeFiles(t testing.TB, all map[string][]byte) string {
	t.Helper()
	dir := t.TempDir()
	for name, b := range all {
		must(t, os.MkdirAll(filepath.Dir(filepath.Join(dir, name)), 0o700))
		must(t, os.WriteFile(filepath.Join(dir, name), b, 0o600))
	}
	return dir
}

// fixture returns the files of a data directory that a version of that format wrote.
func fixture(t testing.TB, format Format) map[string][]byte {
	t.Helper()
	all := files(t, fmt.Sprintf("testdata/format%d/data", format))
	r, err := gzip.NewReader(bytes.NewReader(all[logFile+".gz"]))
	must(t, err)
	all[logFile], err = io.ReadAll(r)
	must(t, err)
	delete(all, logFile+".gz")
	return all
}

func TestEveryFormatOpens(t *testing.T) {
	t.Parallel()
	for format := firstFormat; format <= latestFormat; format++ {
		// The fixture of format 2 was raised to record format 2.
		m := start(t, Config{Dir: writeFiles(t, fixture(t, format)), RecordFormat: format}, slowTimers)
		must(t, m.lead().Commit([]Change{put(9, "new")})())
		m.holds(sample().apply(put(9, "new")))

		backup, err := os.ReadFile(fmt.Sprintf("testdata/format%d/backup", format))
		must(t, err)
		must(t, m.Restore(t.Context(), bytes.NewReader(backup)))
		m.holds(sample())
	}
}

func TestBadDirectoriesAreRefusedUntouched(t *testing.T) {
	t.Parallel()
	type dir = map[string][]byte
	replace := func(suffix, from, to string) func(dir) {
		return func(d dir) {
			for name, b := range d {
				if strings.HasSuffix(name, suffix) {
					d[name] = bytes.ReplaceAll(b, []byte(from), []byte(to))
				}
			}
		}
	}
	for name, c := range map[string]struct {
		change func(dir)
		want   string
	}{
		"newer":           {replace(identityFile, `"format": 1`, `"format": 2`), "newer version"},
		"other router ID": {replace(identityFile, "192.0.2.1", "192.0.2.9"), "router ID 192.0.2.9, not 192.0.2.1"},
		"bad identity":    {replace(identityFile, "{", "["), "member.json is corrupt"},
		"no cluster":      {replace(identityFile, "cluster", "blister"), "member.json is corrupt"},
		"no identity":     {func(d dir) { delete(d, identityFile) }, "member.json is corrupt"},
		"no log":          {func(d dir) { delete(d, logFile) }, "raft.db is corrupt"},
		"empty log":       {func(d dir) { d[logFile] = nil }, "raft.db is corrupt"},
		"short log":       {func(d dir) { d[logFile] = d[logFile][:3*4096] }, "raft.db is corrupt"},
		"not a log":       {func(d dir) { d[logFile] = bytes.Repeat([]byte("x"), 1<<16) }, "raft.db is corrupt"},
		"changed entry":   {replace(logFile, "after", "aften"), "checksum"},
		"changed record":  {replace("state.bin", "before", "behind"), "snapshots is corrupt"},
		"changed index":   {replace("meta.json", `"Index":`, `"Index":9`), "snapshots is corrupt"},
		"lost snapshot":   {replace("meta.json", "{", "["), "no snapshot reaches"},
	} {
		t.Run(name, func(t *testing.T) {
			before := fixture(t, firstFormat)
			c.change(before)
			path := writeFiles(t, before)
			_, err := Open(Config{Dir: path, RouterID: routerID})
			wantError(t, err, c.want)
			if !maps.EqualFunc(files(t, path), before, bytes.Equal) {
				t.Error("the directory was changed")
			}
		})
	}
}

func TestADirectoryInUseIsRefused(t *testing.T) {
	t.Parallel()
	m := start(t, Config{}, slowTimers)
	_, err := Open(m.cfg)
	wantError(t, err, "in use by another mspw")
	must(t, m.lead().Commit([]Change{put(1, "undisturbed")})())
}

// Whichever byte of the log goes bad, the member refuses to start or has the right records.
func TestDamageToTheLog(t *testing.T) {
	t.Parallel()
	all := fixture(t, firstFormat)
	good := all[logFile]
	var targets []int
	for i := 2 * 4096; i < len(good); i++ { // after the meta pages, where damage looks like a torn write
		if good[i] != 0 && i%4096 < 200 || i%4096 < 48 {
			targets = append(targets, i)
		}
	}
	random, refused := rand.New(rand.NewPCG(1, 2)), 0
	for range 100 {
		all[logFile] = bytes.Clone(good)
		at := targets[random.IntN(len(targets))]
		all[logFile][at] ^= 1 << random.IntN(8)
		dir := writeFiles(t, all)
		c, err := Open(Config{Dir: dir, RouterID: routerID})
		if err != nil {
			wantError(t, err, "is corrupt")
			refused++
			continue
		}
		if got := collect((<-c.Events()).Records); !got.equal(sample()) {
			t.Errorf("damage at %d gives %v", at, got)
		}
		must(t, errors.Join(c.Close(), os.RemoveAll(dir)))
	}
	if refused == 0 {
		t.Error("no damage was found")
	}
}

// bbolt writes a transaction's pages and then one of its two meta pages.
func TestATornWriteLosesOnlyItself(t *testing.T) {
	t.Parallel()
	m := start(t, Config{}, slowTimers)
	must(t, m.lead().Commit([]Change{put(1, "acknowledged")})())
	before := files(t, m.cfg.Dir)[logFile]
	must(t, m.lead().Commit([]Change{put(2, "torn")})())
	m.crash()

	all, page := files(t, m.cfg.Dir), os.Getpagesize()
	const metaChecksum = 72 // torn here, the page names the newest transaction, and only its checksum is wrong
	for _, meta := range []int{0, page} {
		copy(all[logFile][meta+metaChecksum:meta+page], before[meta+metaChecksum:])
	}
	all[identityFile+newSuffix] = []byte(`{"form`)
	all[snapshotDir+"/2-9-1.tmp/state.bin"] = []byte("mspws")
	m = start(t, Config{Dir: writeFiles(t, all)}, slowTimers)
	m.holds(state{}.apply(put(1, "acknowledged")))
	if m.dir.has(snapshotDir + "/2-9-1.tmp") {
		t.Error("half a snapshot is kept")
	}
}

func TestACrashWhileCreating(t *testing.T) {
	t.Parallel()
	m := start(t, Config{}, slowTimers)
	m.crash()
	all := files(t, m.cfg.Dir)
	for _, left := range []map[string][]byte{
		{logFile + newSuffix: all[logFile][:100]},
		{logFile + newSuffix: all[logFile], identityFile: all[identityFile]},
	} {
		must(t, start(t, Config{Dir: writeFiles(t, left)}, slowTimers).lead().Commit([]Change{put(1, "a")})())
	}
}

func TestTheDirectoryIsClosedToOthers(t *testing.T) {
	t.Parallel()
	m := start(t, Config{Dir: filepath.Join(t.TempDir(), "data")}, slowTimers)
	m.lead()
	for _, name := range []string{".", identityFile, logFile, snapshotDir} {
		info, err := os.Stat(m.dir.file(name))
		must(t, err)
		if info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s has mode %v", name, info.Mode())
		}
	}
}

func TestTheLogStaysBounded(t *testing.T) {
	t.Parallel()
	m := start(t, Config{}, slowTimers)
	term := m.lead()
	const rounds, size = 1024, 60 << 10 // one entry each
	for round := range rounds {
		must(t, term.Commit(bulk(4, size/4, round))())
		// A snapshot takes time, which a loaded machine may not give it at once.
		eventually(t, "compaction", func() bool {
			first, err := m.dir.store.FirstIndex()
			return err == nil && m.raft.LastIndex()-first < logSlack/size+3*window
		})
	}
	info, err := os.Stat(m.dir.file(logFile))
	must(t, err)
	if info.Size() > rounds*size*7/8 {
		t.Errorf("the log has %d MiB after %d MiB of changes", info.Size()>>20, rounds*size>>20)
	}
	m.restart().holds(state{}.apply(bulk(4, size/4, rounds-1)...))
}

// smallDisk mounts a file system, and returns a function that fills it.
func smallDisk(t *testing.T) (dir string, fill func() (free func())) {
	t.Helper()
	nstest.NeedRoot(t)
	dir = t.TempDir()
	must(t, unix.Mount("tmpfs", dir, "tmpfs", 0, "size=8m"))
	t.Cleanup(func() { must(t, unix.Unmount(dir, unix.MNT_DETACH)) })
	return dir, func() func() {
		ballast := filepath.Join(dir, "ballast")
		if err := os.WriteFile(ballast, make([]byte, 8<<20), 0o600); !errors.Is(err, unix.ENOSPC) {
			t.Fatalf("filling the disk: %v", err)
		}
		return func() { must(t, os.Remove(ballast)) }
	}
}

func TestAFullDisk(t *testing.T) {
	t.Parallel()
	dir, fill := smallDisk(t)
	m := start(t, Config{Dir: dir}, defaultTimers)
	term := m.lead()
	must(t, term.Commit([]Change{put(1, "a")})())
	free := fill()
	first, second := term.Commit(bulk(10_000, 150, 0)), term.Commit([]Change{put(2, "later")})
	wantError(t, first(), "no space left on device")
	wantError(t, second(), "no space left on device")
	m.waitFault("no space left on device")

	// Raft panics if this fails, so it must wait instead.
	saved := make(chan error)
	go func() { saved <- m.dir.store.Set([]byte("large"), make([]byte, 1<<20)) }()
	eventually(t, "the write to wait", func() bool { return m.dir.store.stalled(defaultTimers.election) })
	free()
	must(t, <-saved)
	group{m}.commit(put(3, "c"))
	m.restart().holds(state{}.apply(put(1, "a"), put(3, "c")))
}

func TestALeaderWithAFullDiskIsReplaced(t *testing.T) {
	t.Parallel()
	dir, fill := smallDisk(t)
	full := start(t, Config{Dir: dir, Name: "full", Address: newAddress(), Secret: NewSecret()}, defaultTimers)
	g := group{full, start(t, full.joining("b"), defaultTimers), start(t, full.joining("c"), defaultTimers)}
	g.settle()
	free, changes := fill(), bulk(10_000, 150, 0)
	g.commit(changes...)
	full.waitFault("no space left on device")
	free()
	g.hold(state{}.apply(changes...))
}
