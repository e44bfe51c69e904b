// Package demo shows a protected pseudowire across two autonomous systems, on one machine.
package demo

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// Options is how the demo runs.
type Options struct {
	Keep bool      // stay up until the context ends
	JSON bool      // print a Result in place of the commentary
	Out  io.Writer // for the commentary or the Result
	Log  io.Writer // for the daemons' logs, after a failure
}

// Result is what the demo saw. The JSON fields are a contract.
type Result struct {
	Dataplane string         `json:"dataplane"`
	PEs       []PE           `json:"pes"`
	Primary   []lab.Segment  `json:"primary"`
	Backup    []lab.Segment  `json:"backup"`
	PingBytes int            `json:"ping_bytes"`
	TCPBytes  int            `json:"tcp_bytes"`
	Cut       [2]pw.RouterID `json:"cut"`    // the link that was cut
	Frames    lab.Tally      `json:"frames"` // around the cut, both directions together
	After     []pw.RouterID  `json:"after"`  // the S-PEs in use after the cut
	Silent    Silence        `json:"silent"`
	// Namespaces holds, with Keep, each machine's network namespace, as a file for nsenter --net.
	Namespaces map[string]string `json:"namespaces,omitempty"`
}

// Silence is what the demo saw when an S-PE dropped everything, while its links kept their carrier.
type Silence struct {
	PE     pw.RouterID   `json:"pe"`
	Frames lab.Tally     `json:"frames"` // both directions together
	After  []pw.RouterID `json:"after"`  // the S-PEs in use afterwards
}

// PE is one of the daemons.
type PE struct {
	Name     string      `json:"name"`
	RouterID pw.RouterID `json:"router_id"`
	AS       pw.ASN      `json:"as"`
	Socket   string      `json:"socket"`
}

const (
	name     = "demo"
	tcpBytes = 32 << 20
)

const picture = `
           AS 65001     AS 65002

              .--- a1 === b1 ---.
    ce1 --- u1         X         u2 --- ce2
              '--- a2 === b2 ---'
`

// Run builds the network, shows it working and removes it.
func Run(ctx context.Context, options Options) error {
	if os.Geteuid() != 0 {
		return errors.New("the demo makes network namespaces, which needs root: run it with sudo")
	}
	binary, err := os.Executable()
	if err != nil {
		return fmt.Errorf("find this program: %w", err)
	}
	d := &demo{commentary: options.Out}
	if options.JSON {
		d.commentary = io.Discard
	}
	err = lab.Run(ctx, options.Log, func(t lab.T) {
		d.build(lab.New(t, lab.Options{Binary: binary}))
		primary := d.provision()
		d.sendTraffic()
		d.cut(primary)
		silent := d.silence()
		if options.Keep {
			d.keep(silent, binary)
		}
		if options.JSON {
			out := json.NewEncoder(options.Out)
			out.SetIndent("", "  ")
			d.Must(out.Encode(d.result))
		}
		if options.Keep {
			<-ctx.Done()
		}
	})
	if err != nil && ctx.Err() != nil {
		return errors.New("interrupted; the demo's network is removed")
	}
	if err == nil {
		d.say("\nRemoved the network.")
	}
	return err
}

type demo struct {
	*lab.Network
	commentary io.Writer
	result     Result
}

func (d *demo) say(format string, args ...any) { fmt.Fprintf(d.commentary, format+"\n", args...) }

func (d *demo) build(l *lab.Lab) {
	d.say("Building two autonomous systems in network namespaces:\n%s", picture)
	d.Network = l.TwoAS(lab.Direct).Up()
	d.WaitEchoes()
	d.result.Dataplane = d.U1.Status().Dataplane
	for _, pe := range d.PEs() {
		d.result.PEs = append(d.result.PEs, PE{pe.Name, pe.ID, pe.AS, pe.Socket})
	}
	d.say("Six daemons have their peers and routes, with default settings and the %s data plane.", d.result.Dataplane)
}

func (d *demo) provision() (primary report.Path) {
	d.say("\nProvisioning the two ends, and nothing between them:\n")
	for i, u := range []*lab.PE{d.U1, d.U2} {
		command := fmt.Sprintf("pw add %s --interface ce%d --remote %s --id 42 --backup disjoint", name, i+1, d.Far(u).ID)
		d.say("    %s# mspw %s", u.Name, command)
		u.Run(command)
	}
	primary, backup := d.WaitProtected(name)
	d.result.Primary = d.U1.Segments(primary)
	d.result.Backup = d.U1.Segments(backup)

	d.say("\nSignalling found two paths that share no switching PE:\n")
	table := tabwriter.NewWriter(d.commentary, 0, 0, 3, ' ', 0)
	fmt.Fprintln(table, "    PATH\tFROM\tTO\tLABEL OUT\tLABEL BACK")
	for i, segments := range [][]lab.Segment{d.result.Primary, d.result.Backup} {
		role := []string{"primary", "backup"}[i]
		for _, s := range segments {
			fmt.Fprintf(table, "    %s\t%s %s\t%s %s\t%d\t%d\n", role, d.ByID(s.From).Name, s.From, d.ByID(s.To).Name, s.To, s.Forward, s.Back)
			role = ""
		}
	}
	d.Must(table.Flush())
	return primary
}

func (d *demo) sendTraffic() {
	d.say("\nSending real packets from ce1 (%s) to ce2 (%s):\n", d.CE1.Address, d.CE2.Address)
	d.Must(d.CE1.Ping(d.CE2))
	d.result.PingBytes = d.CE1.Interface(lab.CustomerInterface).MTU
	d.say("    ping   a full-size packet of %d bytes was answered", d.result.PingBytes)
	took, err := d.CE1.Transfer(d.CE2, tcpBytes)
	d.Must(err)
	d.result.TCPBytes = tcpBytes
	d.say("    TCP    %d MiB arrived intact, at %.0f Mbit/s", tcpBytes>>20, 8*tcpBytes/took.Seconds()/1e6)
}

// cut breaks the primary path at the AS border, where neither U-PE can detect the fault by itself. Then it repairs the link.
func (d *demo) cut(primary report.Path) {
	west, east := d.ByID(primary.Hops[0]), d.ByID(primary.Hops[1])
	d.say("\nCutting the primary path between %s and %s, with a numbered frame going each way every %v:\n", west.Name, east.Name, lab.StreamInterval)
	link := d.Link(west, east)
	d.result.Cut = [2]pw.RouterID{west.ID, east.ID}
	d.result.Frames, d.result.After = d.failOver(primary, func() { link.Cut() })
	link.Repair()
}

// silence makes an S-PE of the active path drop everything, and returns that S-PE. Only the tunnel echo notices this soon.
func (d *demo) silence() *lab.PE {
	d.WaitEchoes()
	active, _ := d.WaitProtected(name)
	silent := d.ByID(active.Hops[1])
	d.say("\nThe link is repaired. Now %s silently drops everything, and its links stay up. The tunnel echo has to notice:\n", silent.Name)
	d.result.Silent.PE = silent.ID
	d.result.Silent.Frames, d.result.Silent.After = d.failOver(active, silent.Isolate)
	return silent
}

// failOver breaks the active path under traffic. It returns what became of the frames, and the S-PEs of the new path.
func (d *demo) failOver(from report.Path, fail func()) (lab.Tally, []pw.RouterID) {
	stream := d.Stream(d.CE1, d.CE2)
	stream.Flowing()
	fail()
	stream.Flowing()
	frames := stream.Stop()
	moved := d.U1.WaitPseudowire(name, "on another path", func(p report.Pseudowire) bool {
		active, _ := lab.Paths(p)
		return active != nil && !slices.Equal(active.Hops, from.Hops)
	})
	active, _ := lab.Paths(moved)

	names := []string{d.U1.Name}
	for _, hop := range active.Hops {
		names = append(names, d.ByID(hop).Name)
	}
	d.say("    path   now %s", strings.Join(append(names, d.U2.Name), " - "))
	d.say("    frames %v", frames)
	return frames, active.Hops
}

// keep brings the silent S-PE back, and prints commands to try on the network.
func (d *demo) keep(silent *lab.PE, binary string) {
	silent.Reconnect()
	d.WaitEchoes()
	active, _ := d.WaitProtected(name)

	// Symbolic links keep the commands below short.
	alias := func(name, target string) string {
		path := filepath.Join(d.Dir, name)
		d.Must(os.Symlink(target, path))
		return path
	}
	alias("mspw", binary)
	d.result.Namespaces = map[string]string{}
	hosts := []*lab.Host{d.CE1.Host, d.CE2.Host}
	for _, pe := range d.PEs() {
		hosts = append(hosts, pe.Host)
	}
	for _, h := range hosts {
		d.result.Namespaces[h.Name] = alias(h.Name+".net", h.Path())
	}
	first := d.ByID(active.Hops[0]).Name
	d.say(`
Everything is repaired and the network stays up. Try these as root in another terminal:

    cd %s
    ./mspw --socket u1.sock pw show %s
    ./mspw --socket %s.sock switch list
    nsenter --net=ce1.net ping -c 3 %s
    ./mspw --socket u1.sock pw switchover %[2]s

Ctrl-C removes it.`, d.Dir, name, first, d.CE2.Address)
}
