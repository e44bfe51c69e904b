package stitch

import (
	"errors"
	"fmt"
	"math/bits"
	"net/netip"
	"sync"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/pw"
)

const (
	// retryInterval is the time between attempts to repeat what failed.
	retryInterval = time.Second
	// maxPause limits the pause after each batch of events. The pause keeps a burst of route changes from using a whole core.
	maxPause = 10 * time.Millisecond
	// maxEvents is how many neighbour and filter events are kept one by one. With more, everything is checked.
	maxEvents = 1024
)

// events is what has happened in the kernel since we last looked.
type events struct {
	links, routes bool
	neighbours    map[netip.Addr]bool
	tunnels       map[pw.RouterID]bool
	filters       map[int]bool // by ifindex
	lost          bool         // some events never reached us
	tick          bool         // retryInterval has passed
}

// signal wakes a goroutine once, however often it is raised.
type signal chan struct{}

func newSignal() signal { return make(signal, 1) }

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// watcher collects the kernel's netlink notifications.
type watcher struct {
	socket *nl.NetlinkSocket
	wake   signal // there are events
	audit  signal // another program has changed our MPLS routes

	mu      sync.Mutex
	pending events
	// lastAddress is the address in the latest notification. A leader often renews the
	// router ID's lifetime, and those repeated notifications are ignored.
	lastAddress string
}

// watch subscribes to the notifications. If m is not nil, those caused by its own writes are left out.
func watch(m *mpls) (*watcher, error) {
	socket, err := nl.Subscribe(unix.NETLINK_ROUTE,
		unix.RTNLGRP_LINK, unix.RTNLGRP_NEIGH, unix.RTNLGRP_TC, unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV4_ROUTE,
		unix.RTNLGRP_IPV4_RULE, unix.RTNLGRP_IPV4_NETCONF, unix.RTNLGRP_NEXTHOP, unix.RTNLGRP_IPV6_IFADDR,
		unix.RTNLGRP_MPLS_ROUTE, unix.RTNLGRP_MPLS_NETCONF)
	if err != nil {
		return nil, fmt.Errorf("subscribe to the kernel's events: %w", err)
	}
	if m != nil {
		if err := ignoreSender(socket, m.socket.conn); err != nil {
			socket.Close()
			return nil, fmt.Errorf("filter the kernel's events: %w", err)
		}
	}
	return &watcher{socket: socket, wake: newSignal(), audit: newSignal()}, nil
}

// ignoreSender has the kernel drop the notifications of our own writes, which would overflow the socket.
func ignoreSender(socket, sender *nl.NetlinkSocket) error {
	const portOffset = 12 // of nlmsg_pid, which the filter reads as big-endian
	port, err := sender.GetPid()
	if err != nil {
		return err
	}
	program := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, K: portOffset},
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: bits.ReverseBytes32(port), Jf: 1},
		{Code: unix.BPF_RET | unix.BPF_K, K: 0},
		{Code: unix.BPF_RET | unix.BPF_K, K: ^uint32(0)},
	}
	return unix.SetsockoptSockFprog(socket.GetFd(), unix.SOL_SOCKET, unix.SO_ATTACH_FILTER,
		&unix.SockFprog{Len: uint16(len(program)), Filter: &program[0]})
}

// listen collects notifications. To stop it, close done and then the socket.
func (w *watcher) listen(done <-chan struct{}, table []bpfBinding) {
	for {
		messages, _, err := w.socket.Receive()
		if err != nil {
			pause := retryInterval
			if errors.Is(err, unix.ENOBUFS) {
				pause = 0 // the socket overflowed, and goes on working
			}
			select {
			case <-done:
				return
			case <-time.After(pause):
			}
		}
		w.mu.Lock()
		for _, m := range messages {
			w.addEvent(m, table)
		}
		if err != nil || len(w.pending.neighbours)+len(w.pending.filters) > maxEvents {
			w.pending = events{links: true, routes: true, lost: true}
			w.lastAddress = ""
			w.audit.raise()
		}
		w.mu.Unlock()
		w.wake.raise()
	}
}

func (w *watcher) addEvent(m syscall.NetlinkMessage, table []bpfBinding) {
	e := &w.pending
	switch m.Header.Type {
	case unix.RTM_NEWADDR:
		const header = unix.SizeofIfAddrmsg + 2*(unix.SizeofRtAttr+4) // with IFA_ADDRESS and IFA_LOCAL
		if address := string(m.Data[:min(len(m.Data), header)]); address != w.lastAddress {
			w.lastAddress = address
			e.links = true
			e.routes = true
		}
	case unix.RTM_NEWLINK, unix.RTM_DELLINK, unix.RTM_DELADDR:
		w.lastAddress = ""
		e.links = true
		e.routes = true // the kernel removes the routes of a link or an address without a notification
	case unix.RTM_NEWNETCONF:
		e.links = true
		if len(m.Data) > 0 && m.Data[0] == unix.AF_INET {
			e.routes = true // Settings such as ignore_routes_with_linkdown change what a lookup gives.
		}
	case unix.RTM_NEWRULE, unix.RTM_DELRULE, unix.RTM_NEWNEXTHOP, unix.RTM_DELNEXTHOP:
		e.routes = true
	case unix.RTM_NEWROUTE, unix.RTM_DELROUTE:
		if len(m.Data) == 0 || m.Data[0] != unix.AF_MPLS {
			e.routes = true
		} else if r, ours := parseRoute(m.Data); ours || load(&table[r.in]).has(bpfFlagSWAP) {
			w.audit.raise()
		}
	case unix.RTM_NEWNEIGH, unix.RTM_DELNEIGH:
		if entry, err := netlink.NeighDeserialize(m.Data); err == nil && entry.IP != nil {
			e.neighbours = addToSet(e.neighbours, toAddr(entry.IP))
		}
	case unix.RTM_NEWTFILTER, unix.RTM_DELTFILTER, unix.RTM_DELQDISC, unix.RTM_DELCHAIN:
		if len(m.Data) >= nl.SizeofTcMsg {
			e.filters = addToSet(e.filters, int(nl.DeserializeTcMsg(m.Data).Ifindex))
		}
	}
}

func addToSet[K comparable](set map[K]bool, key K) map[K]bool {
	if set == nil {
		set = make(map[K]bool)
	}
	set[key] = true
	return set
}

func (w *watcher) take() events {
	w.mu.Lock()
	defer w.mu.Unlock()
	e := w.pending
	w.pending = events{}
	return e
}

// followHost keeps the tunnels and the ports up to date.
func (p *Plane) followHost() {
	ticker := time.NewTicker(retryInterval)
	defer ticker.Stop()
	for {
		e := events{tick: true}
		select {
		case <-p.done:
			return
		case <-ticker.C:
		case <-p.watcher.wake:
			e = p.watcher.take()
		}
		start := time.Now()
		p.host.update(&e)
		if e.routes {
			p.publish(countRouteChange)
		}
		time.Sleep(min(time.Since(start), maxPause))
	}
}

// followLabels retries entries and keeps the AF_MPLS routes up to date. That can
// take long, so it has a goroutine of its own and does not delay the report of a fault.
func (p *Plane) followLabels() {
	ticker := time.NewTicker(retryInterval)
	defer ticker.Stop()
	for {
		select {
		case <-p.done:
			return
		case <-p.rerouted:
			p.labels.withRoutes((*routes).followTunnels)
		case <-p.watcher.audit:
			p.labels.withRoutes((*routes).audit)
		case <-ticker.C:
			needsBefore := p.circuits.needsVersion.Load()
			p.labels.retry()
			if p.circuits.needsVersion.Load() != needsBefore {
				p.host.refresh()
			}
		}
	}
}
