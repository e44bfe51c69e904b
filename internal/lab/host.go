package lab

import (
	"bytes"
	"context"
	"errors"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"

	"github.com/mspw/mspw/internal/lab/ns"
	"github.com/mspw/mspw/internal/pw"
)

// Host is one machine.
type Host struct {
	*ns.Namespace
	Name string
	ID   pw.RouterID // zero unless it is a router

	lab *Lab
}

// Machine is a Host, or a type that embeds one, such as a PE.
type Machine interface{ host() *Host }

func (h *Host) host() *Host { return h }

// Lab returns the lab that the host is in.
func (h *Host) Lab() *Lab { return h.lab }

// Host adds a machine with no address.
func (l *Lab) Host(name string) *Host {
	l.t.Helper()
	n, err := ns.New()
	l.Must(err)
	l.t.Cleanup(n.Close)
	// A namespace inherits this machine's IPv4 settings, and IPv6 would send its own packets on every link.
	for _, setting := range [][2]string{
		{"net/ipv4/conf/all/rp_filter", "0"},
		{"net/ipv4/conf/default/rp_filter", "0"},
		{"net/ipv4/ip_forward", "1"},
		{"net/ipv6/conf/default/disable_ipv6", "1"},
	} {
		if err := n.Sysctl(setting[0], setting[1]); !errors.Is(err, os.ErrNotExist) {
			l.Must(err)
		}
	}
	return &Host{Namespace: n, Name: name, lab: l}
}

// ID returns the router ID 198.51.100.n.
func ID(n uint8) pw.RouterID { return pw.RouterIDFrom(netip.AddrFrom4([4]byte{198, 51, 100, n})) }

// Router adds a machine that has id on its loopback interface.
func (l *Lab) Router(name string, id pw.RouterID) *Host {
	l.t.Helper()
	h := l.Host(name)
	h.ID = id
	l.Must(h.AddAddress("lo", hostPrefix(id)))
	return h
}

func hostPrefix(id pw.RouterID) netip.Prefix { return netip.PrefixFrom(id.Addr(), 32) }

// RouteTo sets the kernel's route to a router, through a neighbour, as an IGP would.
func (h *Host) RouteTo(to pw.RouterID, through Machine) {
	h.lab.t.Helper()
	h.lab.Must(h.SetRoute(hostPrefix(to), h.lab.Link(h, through).Address(through)))
}

// DeleteRouteTo removes the kernel's route to a router.
func (h *Host) DeleteRouteTo(to pw.RouterID) {
	h.lab.t.Helper()
	h.lab.Must(h.Netlink.RouteDel(&netlink.Route{Dst: ns.IPNet(hostPrefix(to))}))
}

// Interface returns an interface's attributes.
func (h *Host) Interface(name string) (attrs *netlink.LinkAttrs) {
	h.lab.t.Helper()
	h.lab.Must(h.WithLink(name, func(link netlink.Link) error {
		attrs = link.Attrs()
		return nil
	}))
	return attrs
}

// SetMTU changes an interface's MTU.
func (h *Host) SetMTU(name string, mtu int) {
	h.lab.t.Helper()
	h.lab.Must(h.WithLink(name, func(link netlink.Link) error { return h.Netlink.LinkSetMTU(link, mtu) }))
}

// waitRunning waits until an interface can send, which is a moment after it has a carrier.
func (h *Host) waitRunning(name string) {
	h.lab.t.Helper()
	h.lab.Wait(name+" on "+h.Name, func() error {
		if h.Interface(name).Flags&net.FlagRunning == 0 {
			return errors.New("it has no carrier")
		}
		return nil
	})
}

// Result is how a program ended.
type Result struct {
	Stdout, Stderr string
	Status         int
}

// Exec runs a program on the host, and waits for it.
func (h *Host) Exec(program string, args ...string) Result {
	h.lab.t.Helper()
	ctx, cancel := context.WithTimeout(h.lab.t.Context(), Patience)
	defer cancel()
	var stdout, stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Env = environment()
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	h.lab.Must(h.Start(cmd))
	err := cmd.Wait()
	if ctx.Err() != nil {
		h.lab.t.Fatalf("%s: %s: %v", h.Name, cmd, errors.Join(context.Cause(ctx), err))
	}
	return Result{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// Output is Exec for a program that must succeed.
func (h *Host) Output(program string, args ...string) string {
	h.lab.t.Helper()
	r := h.Exec(program, args...)
	if r.Status != 0 {
		h.lab.t.Fatalf("%s: %s %s: exit status %d: %s%s", h.Name, program, strings.Join(args, " "), r.Status, r.Stdout, r.Stderr)
	}
	return r.Stdout
}

// environment returns this process's variables, without those meant for an mspw that is installed on this machine.
func environment() []string {
	return slices.DeleteFunc(os.Environ(), func(v string) bool {
		return strings.HasPrefix(v, "MSPW_") || strings.HasPrefix(v, "NOTIFY_SOCKET=")
	})
}
