package doctor

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/ldp"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
	"github.com/mspw/mspw/internal/sockopt"
	"github.com/mspw/mspw/internal/vrf"
	"github.com/mspw/mspw/stitch"
)

var noRouterID = findings{found(Skipped, "give --router-id or --config, or start the daemon")}

func (m *machine) leading() bool {
	return m.status != nil && (m.status.Role == "leader" || m.status.WithoutQuorum)
}

// daemonsVRF returns the VRF that the daemon is in, or that it would be in if it were started as the doctor was.
// Only a leader has a socket that shows it.
func (m *machine) daemonsVRF() (name vrf.Name, known bool) {
	var err error
	if m.status == nil {
		name, err = vrf.Own()
	} else {
		name, err = vrf.OfListener(netip.AddrPortFrom(m.RouterID.Addr(), ldp.Port))
	}
	return name, err == nil
}

func (m *machine) routerID() findings {
	if m.RouterID == 0 {
		return noRouterID
	}
	holders, err := vrf.OfAddress(m.RouterID.Addr())
	if m.FloatingInterface != "" {
		floating, missing := net.InterfaceByName(m.FloatingInterface)
		if missing != nil {
			return findings{found(Failed, "there is no interface %s", m.FloatingInterface).withRemedy("correct --floating-interface")}
		}
		if wrong := m.floatingVRF(floating); wrong != nil {
			return wrong
		}
	}
	daemons, known := m.daemonsVRF()
	switch {
	case err != nil:
		return findings{found(Skipped, "%v", err)}
	case known && len(holders) > 0 && !slices.Contains(holders, daemons):
		return findings{wrongVRF(m.RouterID.String(), holders[0], daemons)}
	case len(holders) > 0 && daemons != vrf.Default:
		return findings{found(OK, "%s is an address of this machine, in %s", m.RouterID, daemons)}
	case len(holders) > 0, canBind(m.RouterID):
		return findings{found(OK, "%s is an address of this machine", m.RouterID)}
	case m.leading() && m.status.Peers.Total == 0 && len(m.members) == 1 && m.members[0].Address != "":
		return findings{found(Skipped, "a new cluster takes %s once it has a peer or a second member", m.RouterID)}
	case !m.leading() && (m.status != nil || m.FloatingInterface != "" || m.ClusterAddress.IsValid()):
		return findings{found(Skipped, "only the leader needs to have %s", m.RouterID)}
	}
	return findings{found(Failed, "no interface has %s", m.RouterID).
		withRemedy("ip address add %s/32 dev %s, or give --floating-interface", m.RouterID, daemons.Loopback())}
}

// floatingVRF returns a finding if the router ID would be put where the daemon cannot use it.
func (m *machine) floatingVRF(floating *net.Interface) findings {
	holder, err := vrf.OfInterface(floating.Index)
	daemons, known := m.daemonsVRF()
	if err != nil || !known || holder == daemons {
		return nil
	}
	return findings{wrongVRF(floating.Name, holder, daemons)}
}

func wrongVRF(what string, holder, daemons vrf.Name) Finding {
	return found(Failed, "%s is in %s, and mspw is in %s", what, holder, daemons).
		withRemedy("%s; while no daemon runs, start mspw doctor in the same way", holder.HowToStart())
}

// canBind also accepts an address that is ours by a local route.
func canBind(id pw.RouterID) bool {
	return withSocket(func(fd int) error { return unix.Bind(fd, &unix.SockaddrInet4{Addr: id.Addr().As4()}) }) == nil
}

func withSocket(f func(fd int) error) error {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	return errors.Join(f(fd), unix.Close(fd))
}

// ldpPort binds as the daemon does. It does not listen, so it takes no connection from another program.
func (m *machine) ldpPort() findings {
	if m.RouterID == 0 {
		return noRouterID
	}
	address := fmt.Sprintf("%s:%d", m.RouterID, ldp.Port)
	if m.leading() && (m.status.Ready || m.status.WithoutQuorum) {
		return findings{found(OK, "the daemon has %s", address)}
	}
	err := withSocket(func(fd int) error {
		if err := sockopt.Prepare(fd); err != nil {
			return err
		}
		return unix.Bind(fd, &unix.SockaddrInet4{Addr: m.RouterID.Addr().As4(), Port: ldp.Port})
	})
	switch {
	case errors.Is(err, unix.EADDRINUSE):
		return findings{found(Failed, "%s has %s", portOwner(m.RouterID), address).
			withRemedy("stop it, or let it listen only on an address that is not mspw's router ID")}
	case err != nil:
		return findings{found(Skipped, "cannot bind %s: %v", address, err)}
	}
	return findings{found(OK, "%s is free", address)}
}

// portOwner names the process that listens on LDP's port at the address, if /proc shows it.
func portOwner(id pw.RouterID) string {
	const listening = "0A"
	local := fmt.Sprintf("%08X", binary.NativeEndian.Uint32(id.Addr().AsSlice()))
	var sockets []string
	for _, name := range []string{"tcp", "tcp6"} {
		table, _ := os.ReadFile("/proc/self/net/" + name) // without the table, the process stays unnamed
		for line := range strings.Lines(string(table)) {
			if f := strings.Fields(line); len(f) > 9 && f[3] == listening {
				address, isLDP := strings.CutSuffix(f[1], fmt.Sprintf(":%04X", ldp.Port))
				if isLDP && (address == local || strings.Trim(address, "0") == "") {
					sockets = append(sockets, "socket:["+f[9]+"]")
				}
			}
		}
	}
	descriptors, _ := filepath.Glob("/proc/[0-9]*/fd/*") // it fails only for an invalid pattern
	for _, path := range descriptors {
		if target, err := os.Readlink(path); err == nil && slices.Contains(sockets, target) {
			pid := strings.Split(path, "/")[2]
			if name, err := os.ReadFile("/proc/" + pid + "/comm"); err == nil {
				return fmt.Sprintf("%s (process %s)", strings.TrimSpace(string(name)), pid)
			}
		}
	}
	return "another program"
}

func (m *machine) labels() (fs findings) {
	foreign, err := stitch.ForeignLabels()
	if err != nil {
		return findings{found(Skipped, "%v", err)}
	}
	foreign = slices.DeleteFunc(foreign, func(l pw.Label) bool { return !m.Labels.Contains(l) })
	if len(foreign) > 0 {
		fs = append(fs, found(Failed, "another program has MPLS routes for %d of the labels %s, from %d to %d", len(foreign), m.Labels, foreign[0], foreign[len(foreign)-1]).
			withRemedy("give --labels a range that no other daemon uses; `ip -M route` lists theirs"))
	}
	if s := m.status; s != nil && s.LabelsUsed*10 >= s.LabelsTotal*9 {
		fs = append(fs, found(Warning, "%d of the %d labels are in use", s.LabelsUsed, s.LabelsTotal).withRemedy("widen --labels"))
	}
	return fs.orElse(found(OK, "no other program has a route in %s", m.Labels))
}

// md5 gives one socket a key for each peer that has a password, as the daemon does with its listening socket.
func (m *machine) md5() findings {
	withPassword := slices.DeleteFunc(slices.Clone(m.peers), func(p report.Peer) bool { return p.Config.PasswordFile == "" && !p.Session.MD5 })
	if len(withPassword) == 0 {
		return findings{found(Skipped, "no peer is known to have a password")}
	}
	err := withSocket(func(fd int) error {
		for i := range withPassword {
			if err := sockopt.SetMD5(fd, withPassword[i].Address.Addr(), "trial"); err != nil {
				return err
			}
		}
		return nil
	})
	switch {
	case errors.Is(err, unix.ENOMEM):
		const perKey = 512
		return findings{found(Failed, "a socket cannot hold the keys of %d peers", len(withPassword)).withRemedy("sysctl -w net.core.optmem_max=%d", max(128<<10, perKey*len(withPassword)))}
	case err != nil:
		return findings{found(Failed, "%v", err).withRemedy("use a kernel with CONFIG_TCP_MD5SIG")}
	}
	return findings{found(OK, "the kernel takes a TCP MD5 key for each peer with a password")}
}
