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

// readPasswordFlags reads the password files that o names, if it is a peer. It returns the passwords that it has read.
func readPasswordFlags(c *cli.Context, o config.Object) (read []config.Password, err error) {
	peer, ok := o.(*config.Peer)
	if !ok {
		return nil, nil
	}
	for _, password := range peer.Passwords() {
		if *password.File == "" {
			continue
		}
		*password.File, err = filepath.Abs(*password.File)
		if err == nil {
			*password.Text, err = readPassword(c, *password.File)
		}
		if err != nil {
			return nil, fmt.Errorf("--%s: %w", password.FileKey(), err)
		}
		read = append(read, password)
	}
	return read, nil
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
		if err := loadPeerPasswords(c, file, &file.Peers[i], dir); err != nil {
			return err
		}
	}
	return nil
}

func loadPeerPasswords(c *cli.Context, file *config.File, peer *config.Peer, dir string) error {
	for i, password := range peer.Passwords() {
		if *password.File == "" {
			continue
		}
		if !filepath.IsAbs(*password.File) {
			*password.File = filepath.Join(dir, *password.File)
		}
		err := checkRereadable(*password.File)
		if err == nil {
			*password.Text, err = readPassword(c, *password.File)
		} else {
			stored, lookupErr := client(c).Peer(c.Context, peer.Address)
			if _, noSuchPeer := errors.AsType[config.Faults](lookupErr); lookupErr != nil && !noSuchPeer {
				return lookupErr
			}
			if *stored.Config.Passwords()[i].File == *password.File {
				continue
			}
		}
		if err != nil {
			section, name := peer.Key()
			key := password.FileKey()
			file.AddFaults(config.Faults{{Section: section, Name: name, Key: key, Message: key + ": " + err.Error()}})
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
