package e2e

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/lab/frr"
	"github.com/mspw/mspw/internal/lab/nstest"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// machines are the members of one PE.
type machines []*lab.PE

func (ms machines) without(out ...*lab.PE) machines {
	return slices.DeleteFunc(slices.Clone(ms), func(m *lab.PE) bool { return slices.Contains(out, m) })
}

func (ms machines) and(others ...lab.Machine) []lab.Machine {
	for _, m := range ms {
		others = append(others, m)
	}
	return others
}

// chain is three PEs, of which one may be a cluster:
//
//	ce1 — west — middle ═ east — ce2
//
// A cluster's members also share the LAN "members", which has their cluster addresses.
type chain struct {
	*lab.Lab
	t                  testing.TB
	ce1, ce2           *lab.Customer
	west, middle, east machines
	cluster            machines // west, middle or none
	members            *lab.Link
	bgp                []*frr.Router // of a routed cluster's members and neighbours
}

// deployment says which PE of a chain is a cluster, and how its router ID moves.
type deployment struct{ edge, routed bool }

var deployments = []deployment{{}, {edge: true}, {routed: true}, {edge: true, routed: true}}

func (d deployment) String() string {
	return map[bool]string{false: "S-PE", true: "U-PE"}[d.edge] + map[bool]string{false: " on a LAN", true: " routed"}[d.routed]
}

// newChain wires three single machines.
func newChain(t testing.TB, l *lab.Lab) *chain {
	u1, s, u2 := l.PE("u1", lab.ID(1), lab.West), l.PE("s", lab.ID(2), lab.West), l.PE("u2", lab.ID(3), lab.East)
	l.Connect(u1, s)
	l.Connect(s, u2)
	return &chain{Lab: l, t: t, ce1: l.Customer("ce1", u1), ce2: l.Customer("ce2", u2), west: machines{u1}, middle: machines{s}, east: machines{u2}}
}

// newClusterChain wires a chain with a cluster of three.
func newClusterChain(t testing.TB, l *lab.Lab, d deployment) *chain {
	c := &chain{Lab: l, t: t, east: machines{l.PE("u2", lab.ID(3), lab.East)}}
	id := lab.ID(2)
	if d.edge {
		id = lab.ID(1)
	}
	c.addMembers(id)
	var neighbours machines
	if d.edge {
		c.west, c.middle = c.cluster, machines{l.PE("s", lab.ID(2), lab.West)}
		neighbours = c.middle
		l.Connect(c.middle[0], c.east[0])
	} else {
		c.west, c.middle = machines{l.PE("u1", lab.ID(1), lab.West)}, c.cluster
		neighbours = machines{c.west[0], c.east[0]}
	}
	c.ce1, c.ce2 = l.Customer("ce1", c.west.and()...), l.Customer("ce2", c.east[0])
	c.ce1.Output("ip", "link", "set", lab.CustomerInterface, "promisc", "on") // a switch would keep a stream's frames from its host

	floating := "lo"
	if d.routed {
		c.route(neighbours)
	} else {
		for _, n := range neighbours {
			floating = "lan-" + n.Name
			l.LAN(floating, c.cluster.and(n)...)
		}
	}
	c.configure(floating)
	return c
}

func (c *chain) addMembers(id pw.RouterID) {
	for _, name := range []string{"m1", "m2", "m3"} {
		c.cluster = append(c.cluster, c.Member(name, id, lab.West))
	}
	c.members = c.LAN("members", c.cluster.and()...)
}

// configure has the first member form the cluster, and the others join it.
func (c *chain) configure(floating string) {
	key := c.File("cluster.key", c.cluster[0].Run("cluster keygen"))
	for _, m := range c.cluster {
		m.Flags = []string{
			"--member-name", m.Name, "--cluster-address", c.members.Address(m).String(),
			"--cluster-key-file", key, "--floating-interface", floating,
		}
	}
	c.join(c.cluster[1:]...)
}

// join makes members join the others when they next start.
func (c *chain) join(joiners ...*lab.PE) {
	for _, m := range joiners {
		for _, other := range c.cluster.without(m) {
			m.Flags = append(m.Flags, "--join", c.members.Address(other).String())
		}
	}
}

// route cables each member to each neighbour, and has BGP announce the router ID from wherever it is.
func (c *chain) route(neighbours machines) {
	nstest.NeedTool(c.t, frr.Dir+"/bgpd")
	for _, n := range neighbours {
		for _, m := range c.cluster {
			c.Connect(n, m)
		}
		n.DeleteRouteTo(c.cluster[0].ID)
	}
	speak := func(pe *lab.PE, as int, others machines, network string) {
		config := fmt.Sprintf("router bgp %d\n bgp router-id %s\n no bgp ebgp-requires-policy\n coalesce-time 0\n", as, c.Link(pe, others[0]).Address(pe))
		for _, other := range others {
			config += fmt.Sprintf(" neighbor %[1]s remote-as external\n neighbor %[1]s timers connect 1\n", c.Link(pe, other).Address(other))
		}
		c.bgp = append(c.bgp, frr.Start(pe.Host, frr.Config{BGP: config + " address-family ipv4 unicast\n  maximum-paths 1\n" + network}))
	}
	for _, n := range neighbours {
		speak(n, 65100, c.cluster, "")
	}
	for _, m := range c.cluster {
		speak(m, 65101, neighbours, fmt.Sprintf("  network %s/32\n", m.ID))
	}
}

// kinds names a pseudowire of each kind of signalling. Each uses its position in the list, from 1, as its VLAN.
var kinds = []string{"ms-pw", "ms-pw-129", "pwid", "aii", "aii-switched", "static"}

// kindsAtEdge is a U-PE's provisioning, given its number, the far end's, and their AS numbers.
const kindsAtEdge = `
peers: [{address: 198.51.100.2, as: 65001, bfd: BFD}]
routes:
  - {to: 198.51.100.FAR, via: [198.51.100.2]}
  - {to: "THERE:198.51.100.FAR/32", via: [198.51.100.2]}
pseudowires:
  - {name: ms-pw, interface: PORT, vlan: 1, remote: 198.51.100.FAR, id: 1, bandwidth: 10M}
  - {name: ms-pw-129, interface: PORT, vlan: 2, saii: "HERE:198.51.100.OWN:2", taii: "THERE:198.51.100.FAR:2"}
  - {name: pwid, interface: PORT, vlan: 3, signaling: pwid, remote: 198.51.100.2, id: OWN03}
  - {name: aii, interface: PORT, vlan: 4, signaling: aii, saii: "HERE:198.51.100.OWN:4", taii: "THERE:198.51.100.FAR:4", bandwidth: 20M}
  - {name: aii-switched, interface: PORT, vlan: 5, signaling: aii, remote: 198.51.100.2, saii: endOWN, taii: endFAR}
  - {name: static, interface: PORT, vlan: 6, signaling: static, remote: 198.51.100.2, local-label: 10OWN, remote-label: 20OWN}
`

const kindsInTheMiddle = `
peers:
  - {address: 198.51.100.1, as: 65001, bfd: BFD, bandwidth: 1G}
  - {address: 198.51.100.3, as: 65002, bfd: BFD, bandwidth: 1G}
routes:
  - {to: "65001:198.51.100.1/32", via: [198.51.100.1]}
  - {to: "65002:198.51.100.3/32", via: [198.51.100.3]}
switches:
  - {name: pwid, segments: ["198.51.100.1:103", "198.51.100.3:303"]}
  - {name: aii-switched, segments: [198.51.100.1/saii=end3/taii=end1, 198.51.100.3/saii=end1/taii=end3]}
  - {name: static, segments: [198.51.100.1/local-label=201/remote-label=101, 198.51.100.3/local-label=203/remote-label=103]}
`

// provision gives the running PEs a pseudowire of each kind, and waits until all are up.
func (c *chain) provision(bfd string) *chain {
	c.t.Helper()
	c.apply(c.west, strings.NewReplacer("BFD", bfd, "PORT", "ce1", "OWN", "1", "FAR", "3", "HERE", "65001", "THERE", "65002").Replace(kindsAtEdge))
	c.apply(c.east, strings.NewReplacer("BFD", bfd, "PORT", "ce2", "OWN", "3", "FAR", "1", "HERE", "65002", "THERE", "65001").Replace(kindsAtEdge))
	c.apply(c.middle, strings.ReplaceAll(kindsInTheMiddle, "BFD", bfd))
	c.settle()
	return c
}

// up starts every daemon and provisions the chain.
func (c *chain) up() *chain {
	c.t.Helper()
	c.Start()
	c.waitVoters(c.cluster)
	return c.provision("300ms")
}

func (c *chain) apply(pe machines, document string) {
	c.t.Helper()
	c.retry(pe[0], "apply -f", c.File("provisioning.yaml", document))
}

// retry repeats an idempotent command until it succeeds, since an election can make any write fail.
func (c *chain) retry(m *lab.PE, parts ...any) (out string) {
	c.t.Helper()
	c.Wait(fmt.Sprint(parts, " on ", m.Name), func() error {
		r := m.Try(parts...)
		out = r.Stdout
		if r.Status != 0 || strings.Contains(r.Stderr, "stale") {
			return errors.New(r.Stderr)
		}
		return nil
	})
	return out
}

// leader waits until one of the members leads, and returns it.
func (c *chain) leader(among machines) (leader *lab.PE) {
	c.t.Helper()
	c.Wait("a leader", func() error {
		var seen []error
		for _, m := range among {
			ctx, cancel := context.WithTimeout(c.t.Context(), 5*time.Second)
			s, err := m.API.Status(ctx)
			cancel()
			if err == nil && s.Ready && s.Role == "leader" {
				leader = m
				return nil
			}
			seen = append(seen, fmt.Errorf("%s: %+v: %w", m.Name, s, err))
		}
		return errors.Join(seen...)
	})
	return leader
}

// waitVoters waits until each of the members is ready and lists exactly these members, all alive and voting.
func (c *chain) waitVoters(ms machines) {
	c.t.Helper()
	for _, m := range ms {
		m.WaitReady()
		c.Wait(m.Name+" to see every member", func() error {
			members, err := m.API.Members(c.t.Context())
			if err == nil && !slices.EqualFunc(members, ms, func(a report.Member, b *lab.PE) bool { return a.Name == b.Name && a.Voter && a.Alive }) {
				err = fmt.Errorf("it sees %+v", members)
			}
			return err
		})
	}
}

// settle waits until everything is up and no binding is stale, ignoring the members in out. It
// returns every label, path and reservation, as each PE knows them.
func (c *chain) settle(out ...*lab.PE) (state []string) {
	c.t.Helper()
	c.Wait("every PE to settle", func() error {
		state = nil
		for _, pe := range []machines{c.west, c.middle, c.east} {
			lines, err := bindings(c.t.Context(), c.leader(pe.without(out...)))
			if err != nil {
				return err
			}
			state = append(state, lines...)
		}
		return nil
	})
	return state
}

// waitSame waits until the chain has settled in the given state. A source may try for another path meanwhile, but must not move.
func (c *chain) waitSame(when string, state []string, out ...*lab.PE) {
	c.t.Helper()
	c.Wait("the same bindings "+when, func() error {
		if now := c.settle(out...); !slices.Equal(now, state) {
			return fmt.Errorf("they were\n%sand are\n%s", strings.Join(state, ""), strings.Join(now, ""))
		}
		return nil
	})
}

func bindings(ctx context.Context, pe *lab.PE) (lines []string, err error) {
	peers, err1 := pe.API.Peers(ctx, report.Filter{})
	pseudowires, err2 := pe.API.Pseudowires(ctx, report.Filter{})
	switches, err3 := pe.API.Switches(ctx, report.Filter{})
	err = errors.Join(err1, err2, err3)
	add := func(up bool, row any, parts ...any) {
		lines = append(lines, fmt.Sprintln(append([]any{pe.ID}, parts...)...))
		if !up && err == nil {
			err = fmt.Errorf("%s has %+v", pe.Name, row)
		}
	}
	for _, p := range peers {
		add(p.State == report.Up && !p.Helping && (p.Config.BFD == 0 || p.BFD == "up"), p, p.Address, p.Segments, p.Retained, p.Reserved)
	}
	for _, p := range pseudowires {
		add(p.State == report.Up, p, p.Name)
		for _, path := range p.Paths {
			add(path.State != report.Down, p, p.Name, path.Hops, path.Active, path.LocalLabel, path.RemoteLabel)
		}
	}
	for _, x := range switches {
		for _, s := range x.Segments {
			add(x.State == report.Up, x, x.Name, s.Peer, s.Local.Label, s.Remote.Label)
		}
	}
	return lines, err
}

// stream starts a stream on a kind's VLAN, and waits until it flows.
func (c *chain) stream(kind string) *lab.Stream {
	c.t.Helper()
	vlan := vlanOf(kind)
	s := c.Stream(c.ce1.VLAN(vlan), c.ce2.VLAN(vlan))
	s.Flowing()
	return s
}

// carriesEveryKind checks that frames cross each pseudowire, once each.
func (c *chain) carriesEveryKind() {
	c.t.Helper()
	for _, kind := range kinds {
		if tally := c.stream(kind).Stop(); tally.Duplicated+tally.Misdelivered != 0 {
			c.t.Errorf("%s: %v", kind, tally)
		}
	}
}

func vlanOf(kind string) pw.VLAN { return pw.VLAN(slices.Index(kinds, kind) + 1) }

// hasRouterID reports whether a machine has its router ID on an interface.
func (c *chain) hasRouterID(m *lab.PE) bool {
	return strings.Contains(m.Output("ip", "-4", "-brief", "address"), " "+m.ID.String()+"/32")
}

// waitOneSpeaker waits until the leader alone has the router ID and listens for LDP.
func (c *chain) waitOneSpeaker() {
	c.t.Helper()
	c.Wait("one member to speak for the PE", func() error {
		leader := c.leader(c.cluster)
		for _, m := range c.cluster {
			holds, listens := c.hasRouterID(m), m.Output("ss", "-Hltn", "sport", "=", "646") != ""
			if holds != (m == leader) || listens != (m == leader) {
				return fmt.Errorf("%s leads, and %s has the address: %t, listens: %t", leader.Name, m.Name, holds, listens)
			}
		}
		return nil
	})
}

// cut takes the carrier from all of a member's links, and returns a function that restores it.
func (c *chain) cut(m *lab.PE) (restore func()) {
	for _, k := range m.Links() {
		if strings.HasPrefix(k.Interface(m), "to-") {
			k.Cut() // on a direct cable, the other end loses its carrier too
		} else {
			k.Cut(m)
		}
	}
	plug := func(up bool) {
		if slices.Contains(c.west, m) {
			c.Must(c.ce1.SetUp("to-"+m.Name, up))
		}
	}
	plug(false)
	return func() {
		plug(true)
		m.Reconnect()
	}
}

// wipe leaves a stopped member with the disk and the kernel of a new machine.
func (c *chain) wipe(m *lab.PE) {
	c.Must(os.RemoveAll(m.DataDir))
	m.Run("purge")
}

// waitRouterIDRemoved waits until a member no longer has the router ID.
func (c *chain) waitRouterIDRemoved(m *lab.PE) {
	c.t.Helper()
	c.Wait(m.Name+" to let go of the router ID", func() error {
		if c.hasRouterID(m) {
			return errors.New("it has it")
		}
		return nil
	})
}

// restartCluster kills every member, and then starts them.
func (c *chain) restartCluster() {
	for _, m := range c.cluster {
		m.Kill()
	}
	c.Start()
}
