package api

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"syscall"
	"time"
)

const maxSocketPath = 107 // sun_path, less its terminator

// Listen opens the control socket, which only its owner may use. It replaces
// the socket of a daemon that has died, and fails if a daemon still listens on it.
func Listen(path string) (net.Listener, error) {
	if path == "" || path[0] == '@' || len(path) > maxSocketPath {
		return nil, fmt.Errorf("socket %q: give a file's path of at most %d bytes", path, maxSocketPath)
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return nil, fmt.Errorf("socket %s: %w", path, err)
	}
	if err := removeDead(path); err != nil {
		return nil, err
	}
	// Linux creates the file with the socket's mode. We set that before binding, so the file is never open to other users.
	lc := net.ListenConfig{Control: func(_, _ string, c syscall.RawConn) error {
		var chmod error
		err := c.Control(func(fd uintptr) { chmod = syscall.Fchmod(int(fd), 0o600) })
		return errors.Join(err, chmod)
	}}
	return lc.Listen(context.Background(), "unix", path)
}

func removeDead(path string) error {
	info, err := os.Lstat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return fmt.Errorf("socket %s: %w", path, err)
	}
	if info.Mode().Type() != fs.ModeSocket {
		return fmt.Errorf("%s exists and is not a socket: give --socket another path", path)
	}
	running, err := Running(path)
	if err != nil {
		return err
	}
	if running {
		return fmt.Errorf("a daemon already listens on %s: stop it, or give --socket another path", path)
	}
	return os.Remove(path)
}

// Running reports whether a daemon listens on the socket, even a frozen one.
func Running(path string) (bool, error) {
	conn, err := net.DialTimeout("unix", path, time.Second)
	switch {
	case err == nil:
		return true, conn.Close()
	case errors.Is(err, syscall.EAGAIN): // its backlog is full
		return true, nil
	case errors.Is(err, syscall.ECONNREFUSED), errors.Is(err, fs.ErrNotExist):
		return false, nil
	}
	return false, dialError(path, err)
}
