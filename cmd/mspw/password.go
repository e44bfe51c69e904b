package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/mspw/mspw/internal/config"
)

const maxPasswordFile = 4096

// loadPassword reads the password if o is a peer that names a password file, and returns that peer. Otherwise it returns nil.
func loadPassword(c *cli.Context, o config.Object) (*config.Peer, error) {
	peer, ok := o.(*config.Peer)
	if !ok || peer.PasswordFile == "" {
		return nil, nil
	}
	var err error
	peer.PasswordFile, err = filepath.Abs(peer.PasswordFile)
	if err == nil {
		peer.Password, err = readPassword(c, peer.PasswordFile)
	}
	if err != nil {
		return nil, fmt.Errorf("--password-file: %w", err)
	}
	return peer, nil
}

func readPassword(c *cli.Context, path string) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer file.Close()
	text, err := config.ReadText(file, maxPasswordFile)
	if err != nil {
		return "", fmt.Errorf("%s: %w", path, err)
	}
	password := strings.TrimSpace(string(text))
	if password == "" || strings.Contains(password, "\n") {
		return "", fmt.Errorf("%s must hold the key, on one line", path)
	}
	if info, err := file.Stat(); err == nil && info.Mode().IsRegular() && info.Mode()&0o007 != 0 {
		warn(c, "other users can read the key: chmod 600 %s", path)
	}
	return password, nil
}

// loadPasswords reads the passwords of a provisioning file's peers. A relative path starts at dir.
// A password file may be missing, for example if the provisioning was exported on another machine.
// That is no fault if the daemon has stored a password from the same path, which it then keeps.
func loadPasswords(c *cli.Context, file *config.File, dir string) error {
	for i := range file.Peers {
		peer := &file.Peers[i]
		if peer.PasswordFile == "" {
			continue
		}
		if !filepath.IsAbs(peer.PasswordFile) {
			peer.PasswordFile = filepath.Join(dir, peer.PasswordFile)
		}
		err := checkRereadable(peer.PasswordFile)
		if err == nil {
			peer.Password, err = readPassword(c, peer.PasswordFile)
		} else {
			stored, lookupErr := client(c).Peer(c.Context, peer.Address)
			if _, noSuchPeer := errors.AsType[config.Faults](lookupErr); lookupErr != nil && !noSuchPeer {
				return lookupErr
			}
			if stored.Config.PasswordFile == peer.PasswordFile {
				continue
			}
		}
		if err != nil {
			section, name := peer.Key()
			file.AddFaults(config.Faults{{Section: section, Name: name, Key: "password-file", Message: "password-file: " + err.Error()}})
		}
	}
	return nil
}

// checkRereadable fails if path is missing, or names a pipe or a file descriptor, which would not give the same password twice.
func checkRereadable(path string) error {
	info, err := os.Stat(path)
	if err == nil && (!info.Mode().IsRegular() || strings.HasPrefix(path, "/dev/std") || strings.Contains(path, "/fd/")) {
		return &fs.PathError{Op: "read", Path: path, Err: errors.New("not a regular file")}
	}
	return err
}
