package e2e

import (
	"flag"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/report"
)

const storedDir = "testdata/stored"

var store = flag.String("store", "", "make the fixtures of this `name` in "+storedDir)

// storeFixtures saves each PE's data directory, backup and provisioning, while every kind of pseudowire is up.
func storeFixtures(c *chain, dir string) {
	c.Must(os.MkdirAll(dir, 0o755))
	write := func(name, content string) { c.Must(os.WriteFile(filepath.Join(dir, name), []byte(content), 0o644)) }
	c.up()
	// These keys came with the second format.
	c.west[0].Run("peer set", c.middle[0].ID, "--echo 500ms")
	c.east[0].Run("pw set pwid --vccv-bfd 1s")
	c.WaitEchoes()
	write("bindings.txt", strings.Join(c.settle(), ""))
	for _, pe := range c.PEs() {
		write(pe.Name+".yaml", pe.Run("export"))
		write(pe.Name+".backup", pe.Run("cluster backup"))
	}
	for _, pe := range c.PEs() {
		pe.Kill()
	}
	for _, pe := range c.PEs() {
		pe.Output("tar", "--sparse", "-C", pe.DataDir, "-czf", filepath.Join(dir, pe.Name+".tar.gz"), ".")
	}
}

func waitNeighbours(c *chain, pe *lab.PE, what string, condition func(report.Peer) bool) {
	for _, other := range c.PEs() {
		if other != pe && (pe == c.middle[0] || other == c.middle[0]) {
			pe.WaitPeer(other.ID, what, condition)
		}
	}
}

func TestEveryStoredFormatLoads(t *testing.T) {
	if *store != "" {
		t.Run("store", func(t *testing.T) { storeFixtures(newChain(t, newLab(t)), filepath.Join(storedDir, *store)) })
		return
	}
	formats, err := os.ReadDir(storedDir)
	if err != nil || len(formats) == 0 {
		t.Fatalf("no fixtures: %v", err)
	}
	for _, format := range formats {
		dir := filepath.Join(storedDir, format.Name())
		for how, load := range map[string]func(c *chain, pe *lab.PE, base string){
			"data directory": func(c *chain, pe *lab.PE, base string) {
				c.Must(os.Mkdir(pe.DataDir, 0o700))
				pe.Output("tar", "-C", pe.DataDir, "-xzf", base+".tar.gz")
				pe.Start()
			},
			"backup": func(_ *chain, pe *lab.PE, base string) {
				pe.Start()
				pe.Run("cluster restore", base+".backup")
			},
		} {
			t.Run(format.Name()+" "+how, func(t *testing.T) {
				c := newChain(t, newLab(t))
				// Each PE runs by itself, so that signalling cannot make up for a record that did not load.
				for _, pe := range c.PEs() {
					base := filepath.Join(dir, pe.Name)
					load(c, pe, base)
					waitNeighbours(c, pe, "reachable", func(p report.Peer) bool { return p.Tunnel.Interface != "" })
					var diff config.Diff
					pe.JSON(&diff, "apply --dry-run --prune -f", base+".yaml")
					if diff.Old.Len()+diff.New.Len() > 0 {
						t.Errorf("%s's provisioning differs: %+v", pe.Name, diff)
					}
					pe.Stop()
				}
				// A PE whose neighbour's kernel was still empty may have suspended its labels. Now the echo is answered.
				for _, pe := range c.PEs() {
					pe.Start()
					waitNeighbours(c, pe, "not failed by the echo", func(p report.Peer) bool { return p.Echo != "down" })
					waitKernel(c.Lab, pe)
					pe.Stop()
				}
				c.carriesEveryKind()

				bindings, err := os.ReadFile(filepath.Join(dir, "bindings.txt"))
				c.Must(err)
				c.Start()
				c.waitSame("as stored", slices.Collect(strings.Lines(string(bindings))))
			})
		}
	}
}
