// Package ns makes network namespaces and runs code and programs in them.
//
// A namespace has no name in the file system, so it cannot clash with another
// and cannot outlive the process that made it.
package ns

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"syscall"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// Namespace is a network namespace with no link to the outside.
type Namespace struct {
	// Netlink acts on the namespace, from any goroutine.
	Netlink *netlink.Handle

	handle netns.NsHandle
}

// New returns a namespace whose loopback interface is up.
func New() (*Namespace, error) {
	n := &Namespace{handle: netns.None()}
	err := restoringNamespace(func() (err error) {
		n.handle, err = netns.New()
		if err != nil {
			return err
		}
		n.Netlink, err = netlink.NewHandle(unix.NETLINK_ROUTE)
		return err
	})
	if err == nil {
		err = n.SetUp("lo", true)
	}
	if err != nil {
		n.Close()
		return nil, fmt.Errorf("make a network namespace: %w", err)
	}
	return n, nil
}

// Close releases the namespace. The kernel removes it with its last socket and process.
func (n *Namespace) Close() {
	if n.Netlink != nil {
		n.Netlink.Close()
	}
	if n.handle.IsOpen() {
		_ = n.handle.Close()
	}
}

// Path returns a file for nsenter --net. It is valid until Close.
func (n *Namespace) Path() string { return fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), n.handle) }

// Do calls f inside the namespace. Sockets that f opens stay in the namespace,
// but goroutines that it starts are outside.
func (n *Namespace) Do(f func() error) error {
	return restoringNamespace(func() error {
		if err := netns.Set(n.handle); err != nil {
			return fmt.Errorf("enter a network namespace: %w", err)
		}
		return f()
	})
}

// restoringNamespace calls f, which may move the thread to another namespace, and then moves the thread back.
func restoringNamespace(f func() error) (err error) {
	runtime.LockOSThread()
	original, err := netns.Get()
	if err != nil {
		runtime.UnlockOSThread()
		return err
	}
	defer func() {
		restoreErr := netns.Set(original)
		// A thread that is still in the wrong namespace stays locked, so that no other goroutine runs on it.
		if restoreErr == nil {
			runtime.UnlockOSThread()
		}
		err = errors.Join(err, restoreErr, original.Close())
	}()
	return f()
}

// Start starts cmd inside the namespace. It is killed if this process dies, and
// has a process group of its own so that Ctrl-C reaches this process alone.
func (n *Namespace) Start(cmd *exec.Cmd) error {
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	cmd.SysProcAttr.Pdeathsig = syscall.SIGKILL
	cmd.SysProcAttr.Setpgid = true
	return n.Do(cmd.Start)
}

// Sysctl sets a kernel parameter, named by its path such as "net/ipv4/ip_forward".
func (n *Namespace) Sysctl(name, value string) error {
	return n.Do(func() error { return os.WriteFile(filepath.Join("/proc/sys", name), []byte(value), 0) })
}

// HasMPLS reports whether the kernel has AF_MPLS.
func HasMPLS() bool {
	_, err := os.Stat("/proc/sys/net/mpls/platform_labels")
	return err == nil
}

// IPNet converts a prefix for netlink, keeping its host bits.
func IPNet(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}
