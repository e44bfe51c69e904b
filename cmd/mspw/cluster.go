package main

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/urfave/cli/v2"

	"github.com/mspw/mspw/cluster"
)

func clusterCommand() *cli.Command {
	return &cli.Command{
		Name:  "cluster",
		Usage: "the machines that make up this PE",
		Subcommands: []*cli.Command{
			{
				Name:        "keygen",
				Usage:       "print a new secret for a cluster",
				Action:      keygen,
				Description: "(umask 077; mspw cluster keygen > /etc/mspw/cluster.key)",
			},
			{Name: "members", Usage: "list the members, with their fitness, versions and settings", Action: listMembers},
			{Name: "step-down", Usage: "make the leader hand over to the fittest other member", Action: stepDown},
			{
				Name:        "remove",
				Usage:       "take a member out of the cluster permanently",
				ArgsUsage:   "NAME",
				Action:      removeMember,
				Description: "It can join again with an empty data directory and --join.",
			},
			{
				Name:      "backup",
				Usage:     "save every record to a file",
				ArgsUsage: "[FILE]",
				Action:    backup,
				Description: "The backup holds the peers' passwords, so only its owner may read the file. " +
					"Without FILE, or with -, it goes to standard output.",
			},
			{
				Name:        "restore",
				Usage:       "replace every record with a backup's",
				ArgsUsage:   "FILE",
				Action:      restore,
				Description: "FILE may be - for standard input. The membership stays as it is.",
			},
			{
				Name:        "recover",
				Usage:       "make a stopped member a cluster of one, after the quorum is permanently lost",
				Flags:       settingsFlags("data-dir"),
				Action:      recoverMember,
				Description: "Run it on one survivor and start that. The others then join with empty data directories.",
			},
		},
	}
}

func keygen(c *cli.Context) error {
	// If the shell has redirected our output to a new file, we make that private before the secret is in it.
	if file, ok := c.App.Writer.(*os.File); ok {
		if info, err := file.Stat(); err == nil && info.Mode().IsRegular() && info.Size() == 0 {
			_ = file.Chmod(0o600) // if this fails, `mspw run` reports that other users can read the file
		}
	}
	secret := cluster.NewSecret().String()
	return present(c, map[string]string{"secret": secret}, func(p *printer, _ map[string]string) { p.line("%s", secret) })
}

func stepDown(c *cli.Context) error {
	if err := client(c).StepDown(c.Context); err != nil {
		return err
	}
	return printResult(c, "another member now leads")
}

func removeMember(c *cli.Context) error {
	var name string
	if err := readArg(&name, c.Args().First()); err != nil {
		return err
	}
	if err := client(c).RemoveMember(c.Context, name); err != nil {
		return err
	}
	return printResult(c, "member %s is removed", name)
}

func backup(c *cli.Context) error {
	path := c.Args().First()
	write := func(w io.Writer) error {
		stop := progress(c, "saving the records")
		defer stop()
		return client(c).Backup(c.Context, w)
	}
	if path == "" || path == "-" {
		if isTerminal(c.App.Writer) {
			return usagef("a backup is binary and holds passwords: name a FILE for it")
		}
		return write(c.App.Writer)
	}
	if err := replaceFile(path, write); err != nil {
		return err
	}
	return printResult(c, "the records are saved in %s", path)
}

// replaceFile writes a file that only its owner can read. An existing file is replaced only if write succeeds.
func replaceFile(path string, write func(io.Writer) error) error {
	if info, err := os.Lstat(path); err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf("%s is not a regular file: name one, or - for standard output", path)
	}
	file, err := os.CreateTemp(filepath.Dir(path), "."+filepath.Base(path)+".*")
	if failed, ok := errors.AsType[*fs.PathError](err); ok {
		return fmt.Errorf("create %s: %w", path, failed.Err)
	}
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	defer file.Close()
	if err := write(file); err != nil {
		return err
	}
	if err := file.Sync(); err != nil {
		return err
	}
	return os.Rename(file.Name(), path)
}

func restore(c *cli.Context) error {
	in, name, err := openInput(c, c.Args().First())
	if err != nil {
		return err
	}
	defer in.Close()
	stop := progress(c, "restoring %s", name)
	err = client(c).Restore(c.Context, in)
	stop()
	if err != nil {
		return err
	}
	return printResult(c, "the records are restored from %s", name)
}

func recoverMember(c *cli.Context) error {
	s, err := readSettings(c)
	if err != nil {
		return err
	}
	if err := cluster.Recover(s.DataDir); err != nil {
		return err
	}
	return printResult(c, "%s is now a cluster of one: start it, and let the others join with empty data directories", s.DataDir)
}
