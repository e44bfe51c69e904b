package e2e

import (
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/report"
)

func TestFilesAreClosedToOtherUsers(t *testing.T) {
	l := newLab(t)
	pe := l.PE("pe", lab.ID(1), lab.West)
	// With no umask, only the modes that the daemon sets protect its files.
	script := l.File("mspw", "#!/bin/sh\numask 0\nexec "+binary+` "$@"`+"\n")
	l.Must(os.Chmod(script, 0o700))
	pe.Binary = script
	pe.Start()
	pe.Run("peer add 198.51.100.2 --password-file", l.File("md5", "correct horse"))
	backup := filepath.Join(l.Dir, "backup")
	pe.Run("cluster backup", backup)

	for _, path := range []string{pe.Socket, pe.DataDir, filepath.Join(pe.DataDir, "raft.db"), backup} {
		info, err := os.Stat(path)
		l.Must(err)
		equal(t, "what others may do with "+path, info.Mode()&0o077, fs.FileMode(0))
	}

	key := l.File("key", pe.Run("cluster keygen"))
	l.Must(os.Chmod(key, 0o644))
	pe.Stop()
	r := pe.Exec(binary, append(pe.RunArgs(), "--cluster-address", pe.ID.String(), "--cluster-key-file", key)...)
	equal(t, "exit status with a key that others can read", r.Status, 1)
	mentions(t, r.Stderr, key, "chmod")
}

func TestMD5KeyChangesWithoutARestart(t *testing.T) {
	n := newLab(t).Pair(lab.Direct)
	n.Up("--password-file", n.File("old", "correct horse")).Add("acme", "--id 42")
	carries(n, "acme")
	key := n.File("new", "battery staple")
	hitless(t, n, "a new key", func() {
		n.U1.Run("peer set", n.U2.ID, "--password-file", key)
		n.U1.WaitPeer(n.U2.ID, "down while the keys differ", func(p report.Peer) bool { return p.State == report.Down })
		n.U2.Run("peer set", n.U1.ID, "--password-file", key)
		n.WaitPeers()
		n.WaitUp("acme")
	})
	equal(t, "MD5", n.U1.Peer(n.U2.ID).Session.MD5, true)
}
