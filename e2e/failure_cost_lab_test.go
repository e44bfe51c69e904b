package e2e

import (
	"encoding/json"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/lab/baddisk"
	"github.com/mspw/mspw/internal/lab/nstest"
)

// costSetup is a way to build the PE whose failures are measured, and the faults that it gets.
type costSetup struct {
	name    string
	servers int      // It is the number of machines that can forward.
	witness bool     // One more machine only votes.
	flags   []string // Every member of a cluster gets these.
	badDisk bool     // The first machine's disk can hang, and that machine leads before each fault.
	// litPorts gives the PE customer ports whose link stays lit when they are set down, and keeps the far site silent.
	litPorts bool
	faults   []costFault
}

// oneMachine returns the setup with one machine in the place of the cluster.
func (s costSetup) oneMachine() costSetup {
	s.servers = 1
	s.witness = false
	return s
}

// costLab is a chain with one pseudowire and no BFD. The PE under test is in chain.cluster, even if it is one machine.
// One machine has a LAN "members" too, as it would have a management network.
type costLab struct {
	*chain
	deployment
	servers  machines // These are the members that are no witness.
	litPorts bool
	disk     *baddisk.Disk
}

// newCostLab returns a lab whose pseudowire is up.
func newCostLab(b *testing.B, d deployment, setup costSetup) *costLab {
	nstest.NeedRoot(b)
	l := lab.New(b, lab.Options{Binary: binary, Dataplane: dataplane})
	c := &costLab{chain: &chain{Lab: l, t: b}, deployment: d, litPorts: setup.litPorts}
	c.addMachines(setup)
	floating := c.wireCore()
	c.wireCustomers()
	c.setFlags(setup, floating)
	if setup.badDisk {
		c.disk = baddisk.New(c.servers[0])
	}
	c.Start()
	c.waitVoters(c.cluster)
	c.switchMany(1)
	c.waitRecovered()
	c.stream(kinds[0]).Stop() // This one may lose its first frames, which a measured stream must not.
	return c
}

func (c *costLab) addMachines(setup costSetup) {
	id := lab.ID(2)
	if c.edge {
		id = lab.ID(1)
	}
	add := c.Member
	if setup.servers == 1 {
		add = c.PE // One machine has the router ID on its loopback interface.
	}
	for i := range setup.servers {
		c.servers = append(c.servers, add(fmt.Sprint("m", i+1), id, lab.West))
	}
	c.cluster = slices.Clone(c.servers)
	if setup.witness {
		c.cluster = append(c.cluster, c.Member("witness", id, lab.West))
	}
	c.members = c.LAN("members", c.cluster.and()...)

	c.east = machines{c.PE("u2", lab.ID(3), lab.East)}
	if c.edge {
		c.west = c.servers
		c.middle = machines{c.PE("s", lab.ID(2), lab.West)}
	} else {
		c.west = machines{c.PE("u1", lab.ID(1), lab.West)}
		c.middle = c.servers
	}
}

// wireCore joins the PEs, and returns the interface on which a cluster's router ID floats.
func (c *costLab) wireCore() (floating string) {
	neighbours := machines{c.west[0], c.east[0]}
	if c.edge {
		neighbours = c.middle
		c.Connect(c.middle[0], c.east[0])
	}
	if c.routed {
		c.route(neighbours)
		return "lo"
	}
	for _, n := range neighbours {
		floating = "lan-" + n.Name
		c.LAN(floating, c.servers.and(n)...)
	}
	return floating
}

func (c *costLab) wireCustomers() {
	c.ce1 = c.Customer("ce1", c.west.and()...)
	c.ce2 = c.Customer("ce2", c.east[0])
	// Otherwise a switch would keep a stream's frames from its host.
	c.ce1.Output("ip", "link", "set", lab.CustomerInterface, "promisc", "on")
	if !c.litPorts {
		return
	}
	// The daemon's port becomes a macvlan. Setting that down leaves the cable under it lit.
	for _, m := range c.servers {
		m.Output("ip", "link", "set", "ce1", "down")
		m.Output("ip", "link", "set", "ce1", "name", "cable", "up")
		m.Output("ip", "link", "add", "link", "cable", "name", "ce1", "up", "type", "macvlan", "mode", "passthru")
	}
}

func (c *costLab) setFlags(setup costSetup, floating string) {
	first := c.cluster[0]
	if len(c.cluster) == 1 {
		first.Flags = []string{"--member-name", first.Name}
		return
	}
	key := c.File("cluster.key", first.Run("cluster keygen"))
	for _, m := range c.cluster {
		m.Flags = []string{"--member-name", m.Name, "--cluster-address", c.members.Address(m).String(), "--cluster-key-file", key}
		m.Flags = append(m.Flags, setup.flags...)
		if slices.Contains(c.servers, m) {
			m.Flags = append(m.Flags, "--floating-interface", floating)
		} else {
			m.Flags = append(m.Flags, "--witness")
		}
	}
	c.join(c.cluster[1:]...)
}

// waitRecovered waits until nothing is left of a fault.
func (c *costLab) waitRecovered() {
	c.waitVoters(c.cluster)
	c.waitCount(1)
	c.WaitEchoes()
	c.waitBGP()
}

// prepareLeader returns the machine that leads. If one has a bad disk, that is made the leader.
func (c *costLab) prepareLeader() *lab.PE {
	for c.disk != nil && c.leader(c.servers) != c.servers[0] {
		c.stepDown(c.leader(c.servers))
		c.waitRecovered()
	}
	return c.leader(c.servers)
}

// costStream is a lab.Stream or a lab.OneWayStream.
type costStream interface {
	Flowing()
	Stop() lab.Tally
}

// startStream returns a stream that flows.
func (c *costLab) startStream() costStream {
	bothWays := c.stream(kinds[0])
	if !c.litPorts {
		return bothWays
	}
	// The customer's switch has now learned where the far site is, and hears no more from it.
	bothWays.Stop()
	vlan := vlanOf(kinds[0])
	stream := c.OneWayStream(c.ce1.VLAN(vlan), c.ce2.VLAN(vlan))
	stream.Flowing()
	time.Sleep(500 * time.Millisecond) // The far site spoke a while before the fault, not at its very moment.
	return stream
}

// coreLink returns a machine's link towards the far end.
func (c *costLab) coreLink(m *lab.PE) *lab.Link {
	if c.edge {
		return c.Link(m, c.middle[0])
	}
	return c.Link(m, c.east[0])
}

// customerPort returns the name of the customer's interface that leads to a machine of a U-PE.
func (c *costLab) customerPort(m *lab.PE) string {
	if len(c.servers) == 1 {
		return lab.CustomerInterface
	}
	return "to-" + m.Name
}

// carrierLosses returns how often the customer's links to a U-PE have lost their carrier so far. It returns 0 for an S-PE.
func (c *costLab) carrierLosses() (losses int) {
	if !c.edge {
		return 0
	}
	for _, m := range c.servers {
		var links []struct {
			Flags   []string
			Stats64 struct {
				TX struct {
					CarrierChanges int `json:"carrier_changes"`
				}
			}
		}
		out := c.ce1.Output("ip", "-json", "-statistics", "-statistics", "link", "show", c.customerPort(m))
		c.Must(json.Unmarshal([]byte(out), &links))
		// Every second change is a loss, and so is the last one if the link is dark now.
		changes := links[0].Stats64.TX.CarrierChanges
		if !slices.Contains(links[0].Flags, "LOWER_UP") {
			changes++
		}
		losses += changes / 2
	}
	return losses
}
