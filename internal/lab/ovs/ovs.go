// Package ovs runs Debian's Open vSwitch on a host of a lab. It forwards in user space, and shares no code with mspw.
package ovs

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/pw"
)

// Daemon is the program that forwards, from Debian's package openvswitch-switch.
const Daemon = "/usr/sbin/ovs-vswitchd"

const (
	databaseServer = "/usr/sbin/ovsdb-server"
	bridge         = "br0"
)

// Switch is Open vSwitch on one host, with one bridge that forwards only by the flows that it is given.
type Switch struct {
	host *lab.Host
	dir  string
}

// Start starts Open vSwitch on a host.
func Start(h *lab.Host) *Switch {
	l := h.Lab()
	l.T().Helper()
	s := &Switch{host: h, dir: filepath.Join(l.Dir, h.Name+"-ovs")}
	l.Must(os.Mkdir(s.dir, 0o700))
	s.run("ovsdb-tool", "create")
	socket := filepath.Join(s.dir, "db.sock")
	server := s.startDaemon(databaseServer, "--remote=punix:"+socket)
	l.Wait("Open vSwitch's database on "+h.Name, func() error {
		server.MustRun()
		if r := h.Exec("env", s.inOwnDirectory("ovs-vsctl", "--no-wait", "init")...); r.Status != 0 {
			return errors.New(r.Stderr)
		}
		return nil
	})
	s.startDaemon(Daemon, "--disable-system")
	s.run("ovs-vsctl", "add-br", bridge, "--", "set", "bridge", bridge, "datapath_type=netdev", "fail_mode=secure")
	return s
}

// inOwnDirectory returns the arguments with which env runs a program on this switch's files, and not on this machine's.
func (s *Switch) inOwnDirectory(command ...string) (args []string) {
	for _, variable := range []string{"OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR", "OVS_SYSCONFDIR"} {
		args = append(args, variable+"="+s.dir)
	}
	return append(args, command...)
}

func (s *Switch) startDaemon(program string, args ...string) *lab.Process {
	s.host.Lab().T().Helper()
	p := s.host.NewProcess(s.host.Name + "-" + filepath.Base(program))
	p.Start(exec.Command("env", append(s.inOwnDirectory(program, "-vsyslog:off"), args...)...))
	return p
}

func (s *Switch) run(command ...string) {
	s.host.Lab().T().Helper()
	s.host.Output("env", s.inOwnDirectory(command...)...)
}

// AddPort puts one of the host's interfaces in the bridge. The host's own stack still answers ARP on it.
func (s *Switch) AddPort(name string) {
	s.host.Lab().T().Helper()
	s.run("ovs-vsctl", "--may-exist", "add-port", bridge, name)
}

// AddFlow adds an OpenFlow 1.3 flow, written as ovs-ofctl takes it.
func (s *Switch) AddFlow(match string, actions ...string) {
	s.host.Lab().T().Helper()
	s.run("ovs-ofctl", "-O", "OpenFlow13", "add-flow", bridge, match+",actions="+strings.Join(actions, ","))
}

// AddPseudowire ends a static Ethernet pseudowire with an adjacent peer at a customer's port.
// It has no control word, which Open vSwitch cannot add. Frames arrive with the label in, and leave with the label out.
func (s *Switch) AddPseudowire(customer *lab.Customer, peer *lab.Host, in, out pw.Label) {
	l := s.host.Lab()
	l.T().Helper()
	// In user space, Open vSwitch neither cuts a large packet into frames nor fills in checksums.
	l.Must(customer.DisableOffloads(lab.CustomerInterface))
	link := l.Link(s.host, peer)
	core := link.Interface(s.host)
	s.AddPort(customer.Name)
	s.AddPort(core)
	s.AddFlow("in_port="+customer.Name,
		"encap(mpls)", fmt.Sprintf("set_field:%d->mpls_label", out), "set_mpls_ttl(255)",
		"encap(ethernet)",
		fmt.Sprintf("set_field:%s->eth_src", s.host.Interface(core).HardwareAddr),
		fmt.Sprintf("set_field:%s->eth_dst", peer.Interface(link.Interface(peer)).HardwareAddr),
		"output:"+core)
	s.AddFlow(fmt.Sprintf("in_port=%s,mpls,mpls_label=%d,mpls_bos=1", core, in),
		"decap()", "decap(packet_type(ns=0,type=0))", "output:"+customer.Name)
}
