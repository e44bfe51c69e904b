package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/urfave/cli/v2"

	"github.com/mspw/mspw/internal/config"
)

func applyCommand() *cli.Command {
	return &cli.Command{
		Name:  "apply",
		Usage: "make the provisioning match a file, in one atomic change",
		Description: "The file is YAML or JSON with the sections peers, routes, pseudowires and switches, " +
			"whose keys are the flags of add. An object in the file replaces the one of that name.",
		Flags: []cli.Flag{
			&cli.StringSliceFlag{Name: "file", Aliases: []string{"f"}, TakesFile: true, Usage: "read `FILE`, or standard input for -"},
			&cli.BoolFlag{Name: "dry-run", DisableDefaultText: true, Usage: "check the file and show the difference, but change nothing"},
			&cli.BoolFlag{Name: "prune", DisableDefaultText: true, Usage: "also delete whatever the file does not hold"},
		},
		Action: apply,
	}
}

func apply(c *cli.Context) error {
	paths := c.StringSlice("file")
	if len(paths) != 1 {
		return usagef("give one file with -f FILE, or -f - for standard input")
	}
	file, err := readProvisioning(c, paths[0])
	if err != nil {
		return err
	}
	change := config.Edit{Put: file.Document, Prune: c.Bool("prune"), DryRun: c.Bool("dry-run")}
	change.Brief = !change.DryRun && !c.Bool("json")
	if file.Blank && file.Faults == nil {
		if change.Prune {
			return errors.New("the file is empty, so --prune would delete everything: if that is meant, apply a file that holds {}")
		}
		warn(c, "the file is empty")
	}
	if file.Faults != nil {
		// The file has faults, but we have the daemon check its valid objects in a dry run, so that the user sees every
		// fault at once. We skip that if a peer is invalid, because the daemon would also refuse everything that uses it.
		if file.Len() > 0 && file.PeersAreValid() {
			change.DryRun = true
			change.Brief = true
			change.Prune = false
			_, err := client(c).Edit(c.Context, change)
			faults, _ := errors.AsType[config.Faults](err)
			file.AddFaults(faults)
		}
		return file.Faults.Err()
	}
	stop := progress(c, "applying %d objects", file.Len())
	diff, err := client(c).Edit(c.Context, change)
	stop()
	if faults, refused := errors.AsType[config.Faults](err); refused {
		file.AddFaults(faults)
		return file.Faults.Err()
	}
	if err != nil {
		return err
	}
	return present(c, diff, func(p *printer, diff config.Diff) { printApplied(p, diff, change.DryRun) })
}

func readProvisioning(c *cli.Context, path string) (*config.File, error) {
	in, name, err := openInput(c, path)
	if err != nil {
		return nil, err
	}
	defer in.Close()
	dir, err := filepath.Abs(filepath.Dir(path))
	if err != nil {
		return nil, err
	}
	stop := func() {}
	if path != "-" || !isTerminal(c.App.Reader) {
		stop = progress(c, "reading %s", name)
	}
	read := make(chan *config.File, 1)
	go func() { read <- config.ReadFile(name, in) }()
	select {
	case file := <-read:
		stop()
		return file, loadPasswords(c, file, dir)
	case <-c.Done(): // a signal does not interrupt a read from a terminal or a pipe
		stop()
		return nil, c.Err()
	}
}

// openInput opens a file, or standard input for "-", and returns its name for messages.
func openInput(c *cli.Context, path string) (io.ReadCloser, string, error) {
	if path == "-" {
		return io.NopCloser(c.App.Reader), "standard input", nil
	}
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		return nil, "", fmt.Errorf("%s is a directory, not a file", path)
	}
	file, err := os.Open(path)
	return file, path, err
}

func exportCommand() *cli.Command {
	return &cli.Command{
		Name:        "export",
		Usage:       "write the provisioning as a file that apply reads",
		Description: "It holds the names of password files, but no password.",
		Action: func(c *cli.Context) error {
			doc, err := client(c).Export(c.Context)
			if err != nil {
				return err
			}
			if c.Bool("json") {
				return writeJSON(c.App.Writer, doc)
			}
			return doc.WriteYAML(c.App.Writer)
		},
	}
}
