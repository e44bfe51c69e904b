package sim

import (
	"cmp"
	"flag"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	gocmp "github.com/google/go-cmp/cmp"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pe"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

var update = flag.Bool("update", false, "rewrite the scripts' expected output")

// TestScripts runs testdata/*.txt. A line is a comment, a command, or, if it is
// indented, what the command above it prints. A PE's name stands for its router ID.
func TestScripts(t *testing.T) {
	paths, err := filepath.Glob("testdata/*.txt")
	if err != nil || len(paths) == 0 {
		t.Fatalf("no scripts: %v", err)
	}
	for _, path := range paths {
		t.Run(strings.TrimSuffix(filepath.Base(path), ".txt"), func(t *testing.T) {
			want, err := os.ReadFile(path)
			if err != nil {
				t.Fatal(err)
			}
			got := runScript(t, string(want))
			if *update {
				err = os.WriteFile(path, []byte(got), 0o600)
			} else if diff := gocmp.Diff(string(want), got); diff != "" {
				t.Errorf("(-want +got):\n%s", diff)
			}
			if err != nil {
				t.Fatal(err)
			}
		})
	}
}

type script struct {
	*network
	t     *testing.T
	out   strings.Builder
	quiet bool
}

func runScript(t *testing.T, text string) string {
	s := &script{t: t}
	s.startNetwork()
	s.play(text)
	s.checkNetwork()
	return s.out.String()
}

func (s *script) startNetwork() {
	s.network = newNetwork(s.t, 1)
	s.tap = func(from, to *node, m *pw.Message) {
		if !s.quiet && m.Code != pw.EndOfLIB {
			s.printf("%s > %s  %s", from.name, to.name, s.describe(m))
		}
	}
}

func (s *script) checkNetwork() {
	for _, p := range s.nodes {
		if p.pe != nil && !p.stalled {
			p.checkConsistent()
		}
	}
}

func (s *script) play(text string) {
	for line := range strings.Lines(text) {
		if strings.HasPrefix(line, " ") {
			continue
		}
		s.out.WriteString(line)
		if strings.TrimSpace(line) == "" || line[0] == '#' {
			continue
		}
		words := strings.Fields(line)
		s.quiet = words[0] == "quietly"
		if s.quiet {
			words = words[1:]
		}
		command := commands[words[0]]
		if command == nil {
			s.Fatalf("unknown command: %s", line)
		}
		command(s, words[1:])
		if !slices.Contains([]string{"show", "frames", "reserved", "leftovers", "watch", "events", "unused"}, words[0]) {
			s.run(60 * time.Millisecond)
		}
	}
}

func (s *script) printf(format string, args ...any) {
	s.out.WriteString("    " + s.named(fmt.Sprintf(format, args...)) + "\n")
}

func (s *script) pe(name string) *node {
	i := slices.IndexFunc(s.nodes, func(p *node) bool { return p.name == name })
	if i < 0 {
		s.Fatalf("there is no PE %s", name)
	}
	return s.nodes[i]
}

func (s *script) link(names []string) *link { return s.pe(names[0]).links[s.pe(names[1]).id] }

var peName = regexp.MustCompile(`\b[a-z][0-9]\b`)

// addresses replaces the PEs' names with their router IDs.
func (s *script) addresses(text string) string {
	return peName.ReplaceAllStringFunc(text, func(name string) string { return s.pe(name).id.String() })
}

// put provisions one object of a section, given as the inside of a YAML mapping.
func put(section string) func(*script, []string) {
	return func(s *script, args []string) {
		text := fmt.Sprintf("%s: [{%s}]", section, s.addresses(strings.Join(args[1:], " ")))
		file := config.ReadFile("script", strings.NewReader(text))
		if err := file.Faults.Err(); err != nil {
			s.printf("error: %v", err)
			return
		}
		s.edit(args[0], config.Edit{Put: file.Document})
	}
}

func (s *script) edit(name string, e config.Edit) {
	if err := s.pe(name).edit(e); err != nil {
		s.printf("error: %v", err)
	}
}

var commands = map[string]func(*script, []string){
	"pe": (*script).addPE, "link": (*script).addLinks, "delete": (*script).remove, "show": (*script).show,
	"peer": put("peers"), "route": put("routes"), "pw": put("pseudowires"), "switch": put("switches"),
	"frames": (*script).frames, "reserved": (*script).reserved,

	"new-network": func(s *script, _ []string) {
		s.checkNetwork()
		s.startNetwork()
	},
	"bfd":            func(s *script, a []string) { s.pe(a[0]).setBFD(s.pe(a[1]), a[2] == "fails") },
	"vccv-bfd":       func(s *script, a []string) { s.pe(a[0]).judgeVCCV(len(a) == 1 || a[1] != "fails") },
	"old-leader":     func(s *script, a []string) { s.pe(a[0]).firstRelease = true },
	"count-messages": func(s *script, _ []string) { s.printf("%d", s.messages) },

	"cut":    func(s *script, a []string) { s.link(a).setCut(true) },
	"mend":   func(s *script, a []string) { s.link(a).setCut(false) },
	"kill":   func(s *script, a []string) { s.pe(a[0]).kill() },
	"start":  func(s *script, a []string) { s.pe(a[0]).start() },
	"unplug": func(s *script, a []string) { s.pe(a[0]).setPort("eth1", pw.Port{MTU: 1500, Fault: "no carrier"}) },
	"plug":   func(s *script, a []string) { s.pe(a[0]).setPort("eth1", pw.Port{MTU: 1500}) },
	"tunnel": func(s *script, a []string) { s.pe(a[0]).setTunnel(s.pe(a[1]), a[2] == "fails") },
	"lsp":    func(s *script, a []string) { s.link(a).setBroken(s.pe(a[0]), a[2] == "breaks") },
	"kernel-refuses": func(s *script, a []string) {
		label, err := strconv.ParseUint(a[1], 10, 20)
		s.must(err)
		s.pe(a[0]).step(pe.RefusedEntries{pw.Label(label): "another program has it"})
	},
	"unused": (*script).unused,
	"wipe":   func(s *script, a []string) { s.pe(a[0]).wipe() },
	"watch":  (*script).watch,
	"events": (*script).events,
	"mtu": func(s *script, a []string) {
		mtu, err := strconv.Atoi(a[2])
		s.must(err)
		s.link(a).setMTU(mtu)
	},
	"disk": func(s *script, a []string) { s.pe(a[0]).setStalled(a[1] == "stalls") },
	"wait": func(s *script, a []string) {
		d, err := time.ParseDuration(a[0])
		s.must(err)
		s.run(d)
	},
	"ip-route": func(s *script, a []string) {
		p := s.pe(a[0])
		p.routes[s.pe(a[1]).id.Addr()] = []netip.Addr{s.pe(a[2]).id.Addr()}
		p.step(pe.KernelRoutesChanged{})
	},
	"switchover": func(s *script, a []string) {
		result := s.pe(a[0]).step(pe.Switchover{Name: a[1]})
		if result.Err != nil {
			s.printf("error: %v", result.Err)
		}
	},
	"leftovers": func(s *script, _ []string) {
		for _, p := range s.nodes {
			s.printf("%s: %s", p.name, cmp.Or(p.leftovers(), "nothing"))
		}
	},
}

// addPE makes PEs. The options before a name apply from there on.
func (s *script) addPE(args []string) {
	var options []string
	for _, word := range args {
		if !peName.MatchString(word) {
			options = append(options, word)
			continue
		}
		p := s.add(word, len(s.nodes)+1)
		p.firstRelease = true // Most scripts are easier to read without the echo's labels and messages.
		for _, option := range options {
			key, value, _ := strings.Cut(option, "=")
			n, _ := strconv.ParseUint(value, 10, 32) // some options have no value
			switch key {
			case "as":
				p.config.AS = pw.ASN(n)
			case "labels":
				p.config.Labels.Hi = p.config.Labels.Lo + pw.Label(n) - 1
			case "no-transit":
				p.config.Transit = false
			case "echo":
				p.firstRelease = false
			case "no-echo":
				p.firstRelease = true
			case "router":
				p.standard = true
			case "mspw":
				p.standard = false
			case "mixed-cluster":
				p.mixedCluster = true
			case "no-restart":
				p.config.GracefulRestart = 0
			default:
				s.Fatalf("unknown option %s", option)
			}
		}
		p.start()
	}
}

// addLinks makes peers of each two PEs that follow each other. They have BFD, unless the first word is no-bfd.
func (s *script) addLinks(names []string) {
	noBFD := names[0] == "no-bfd"
	if noBFD {
		names = names[1:]
	}
	for i := range names[1:] {
		l := s.connect(s.pe(names[i]), s.pe(names[i+1]), time.Millisecond)
		l.noBFD = noBFD
		for _, p := range l.ends {
			peer := l.other(p)
			s.edit(p.name, config.Edit{Put: config.Document{Peers: []config.Peer{{Address: peer.id, AS: peer.config.AS}}}})
		}
	}
}

func (s *script) remove(args []string) {
	names := map[string]config.Names{"pw": {Pseudowires: args[2:]}, "switch": {Switches: args[2:]}}[args[0]]
	if args[0] == "peer" {
		names.Peers = []pw.RouterID{s.pe(args[2]).id}
	}
	s.edit(args[1], config.Edit{Delete: names})
}

func conditionText(c report.Condition) string {
	return strings.TrimSuffix(string(c.State)+": "+c.Reason, ": ")
}

// show prints PEs' pseudowires and cross-connects.
func (s *script) show(names []string) {
	for _, name := range names {
		p := s.pe(name)
		var lines []string
		for _, c := range p.provisioned() {
			r := p.pseudowire(c.Name)
			s.printf("%s %s", name, strings.Join(strings.Fields(r.Name+" "+r.Protection+" "+conditionText(r.Condition)), " "))
			for _, path := range r.Paths {
				s.printf("  %v priority %d %s", path.Hops, path.Priority, conditionText(path.Condition))
			}
		}
		for _, describe := range p.pe.SwitchReports(report.Filter{}) {
			r, _ := describe()
			r, _ = p.pe.SwitchReports(report.Filter{Name: r.Name})[0]() // Only a report by name has the Mappings that nearly match.
			lines = append(lines, fmt.Sprintf("%s %s switch %s", name, r.Signaling, conditionText(r.Condition)))
		}
		slices.Sort(lines)
		for _, line := range lines {
			s.printf("%s", line)
		}
	}
}

// watch prints what watches each of a PE's peers and pseudowires.
func (s *script) watch(names []string) {
	p := s.pe(names[0])
	for _, c := range p.pe.Peers() {
		r := p.peer(c.Address)
		s.printf("peer %v %v %d ms, echo %s", c.Address, r.WatchedBy, r.DetectionMS, strings.TrimSuffix(r.Echo+": "+r.EchoReason, ": "))
	}
	for _, c := range p.provisioned() {
		r := p.pseudowire(c.Name)
		s.printf("%s %v %d ms", c.Name, r.WatchedBy, r.DetectionMS)
	}
}

// unused prints the Mappings from a peer that a PE has refused or cannot match.
func (s *script) unused(names []string) {
	s.pe(names[0]).step(pe.Continue{}) // The report depends on the time.
	for _, m := range s.pe(names[0]).pe.UnusedMappings(s.pe(names[1]).id) {
		s.printf("%s label=%d %s: %s", m.FEC, m.Label, m.State, m.Reason)
	}
}

// events prints the latest events of a PE's pseudowire.
func (s *script) events(args []string) {
	for _, e := range s.pe(args[0]).pseudowire(args[1]).Events {
		s.printf("%s", strings.TrimSpace(e.Protection+" "+conditionText(e.Condition)))
	}
}

// frames sends a frame into each PE's eth1, on the VLAN that follows them if there is one.
func (s *script) frames(args []string) {
	in := pw.Attachment{Interface: "eth1"}
	if vlan, err := strconv.ParseUint(args[len(args)-1], 10, 12); err == nil {
		in.VLAN, args = pw.VLAN(vlan), args[:len(args)-1]
	}
	for _, name := range args {
		way, d := []string{name}, s.pe(name).frame(in)
		for _, p := range d.via {
			way = append(way, p.name)
		}
		way = append(way, d.at.name)
		if d.lost != "" {
			way[len(way)-1] = "lost " + d.lost
		}
		s.printf("%s", strings.Join(way, " > "))
	}
}

func (s *script) reserved([]string) {
	var all []string
	for _, p := range s.nodes {
		for _, c := range p.pe.Peers() {
			if rate := p.peer(c.Address).Reserved; rate != 0 {
				all = append(all, fmt.Sprintf("%s>%v %v", p.name, c.Address, rate))
			}
		}
	}
	s.printf("%s", cmp.Or(strings.Join(all, ", "), "nothing"))
}
