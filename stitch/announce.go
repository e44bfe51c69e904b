package stitch

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/bits"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

// An announcement is a broadcast with a far-site host's address as its source. The customer's
// switch learns from it that the host is behind this port, as it does for a migrated virtual machine.

const (
	// announceBuffer holds far more frames than an interface's queue, so that a port whose queue is stuck cannot fill the socket.
	announceBuffer = 128 << 20
	// announcePatience is how long a port may take no frame before its other announcements are given up.
	announcePatience = time.Second
	// announcePause is the time between attempts on a port that takes no frame.
	announcePause = time.Millisecond
	// shortestFrame is the least length of an Ethernet frame, without its checksum.
	shortestFrame = 60
)

var (
	errNoLease   = errors.New("this member has no lease")
	errNoCarrier = errors.New("it has no carrier")
)

// announcingPort is a port that has addresses left to announce.
type announcingPort struct {
	name         string
	index        int
	pending      []bpfMacKey
	blockedSince time.Time // when it began to take no frames; zero while it takes them
}

func openAnnouncementSocket(c *cleanup) (int, error) {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, fmt.Errorf("open a packet socket: %w", err)
	}
	c.add(func() { _ = unix.Close(fd) })
	if err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_MARK, int(bpfMarkerANNOUNCEMENT_MARKER)); err != nil {
		return 0, fmt.Errorf("set a packet socket's mark: %w", err)
	}
	// If this is refused, the smaller buffer loses nothing, since a frame that does not fit is sent again.
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, announceBuffer)
	return fd, nil
}

// AnnounceMACs sends a RARP request from each known address of these ports, as long as the lease lasts.
// A port that has no carrier or a full queue is tried for a second, and does not delay the others.
// The error names the first port that could not send all its announcements.
func (p *Plane) AnnounceMACs(ports []string) error {
	if !p.lockOpen() {
		return errClosed
	}
	defer p.unlockOpen()
	waiting, err := p.portsToAnnounce(ports)
	if err != nil {
		return err
	}
	var errs errorSummary
	for len(waiting) > 0 {
		var blocked []*announcingPort
		for _, port := range waiting {
			err := p.announce(port)
			if err != nil && port.blockedSince.IsZero() {
				port.blockedSince = time.Now()
			}
			if mayPass(err) && time.Since(port.blockedSince) < announcePatience {
				blocked = append(blocked, port)
			} else if err != nil {
				errs.add(fmt.Errorf("announce %d MAC addresses on %s: %w", len(port.pending), port.name, err))
			}
		}
		waiting = blocked
		if len(waiting) > 0 {
			time.Sleep(announcePause)
		}
	}
	return errs.err()
}

// mayPass reports whether a port that gave this error may take frames again in a moment.
func mayPass(err error) bool {
	return errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.ENOBUFS) || errors.Is(err, errNoCarrier)
}

// portsToAnnounce returns those of the named ports that have addresses, in the order of the names.
func (p *Plane) portsToAnnounce(names []string) ([]*announcingPort, error) {
	entries, err := p.macs.list()
	if err != nil {
		return nil, err
	}
	byName := make(map[string]*announcingPort)
	for _, entry := range entries {
		name, link, ok := p.circuits.portOf(entry.bpfMacKey)
		if !ok || link.Layer3 != 0 {
			continue
		}
		if byName[name] == nil {
			byName[name] = &announcingPort{name: name, index: int(link.Ifindex)}
		}
		byName[name].pending = append(byName[name].pending, entry.bpfMacKey)
	}
	var ports []*announcingPort
	for _, name := range names {
		if port := byName[name]; port != nil {
			ports = append(ports, port)
			delete(byName, name) // The name may be listed twice.
		}
	}
	return ports, nil
}

// announce sends a port's pending announcements until one fails.
func (p *Plane) announce(port *announcingPort) error {
	socket := p.kernel.announcements
	if err := checkRunning(socket, port.name); err != nil {
		return err
	}
	to := &unix.SockaddrLinklayer{Ifindex: port.index}
	for ; len(port.pending) > 0; port.pending = port.pending[1:] {
		key := port.pending[0]
		if !p.macs.isValid(key) {
			continue // The circuit has gone since the table was read.
		}
		// The egress filter checks the lease too, but a port with a plain ingress qdisc has no such filter.
		if !p.tables.hasLease() {
			return errNoLease
		}
		frame := announcement(key)
		to.Protocol = bits.ReverseBytes16(binary.BigEndian.Uint16(frame[2*len(key.Mac):]))
		if err := unix.Sendto(socket, frame, 0, to); err != nil {
			return err
		}
		port.blockedSince = time.Time{}
	}
	return nil
}

// checkRunning asks the kernel whether an interface can send. Without a carrier, it would discard frames and report no error.
func checkRunning(socket int, name string) error {
	request, err := unix.NewIfreq(name)
	if err != nil {
		return err
	}
	if err := unix.IoctlIfreq(socket, unix.SIOCGIFFLAGS, request); err != nil {
		return err
	}
	switch flags := request.Uint16(); {
	case flags&unix.IFF_UP == 0:
		return unix.ENETDOWN
	case flags&unix.IFF_RUNNING == 0:
		return errNoCarrier
	}
	return nil
}

// announcement returns the RARP request (RFC 903) in which a host asks for its own IP address.
// The padding starts with the marker by which other members know the frame (see bpf/macs.h).
func announcement(key bpfMacKey) []byte {
	const (
		ipv4Length     = 4
		requestReverse = 3
	)
	mac := key.Mac[:]
	unknownIP := make([]byte, ipv4Length)
	frame := slices.Concat([]byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}, mac)
	if key.Tpid != 0 {
		frame = binary.BigEndian.AppendUint16(frame, key.Tpid)
		frame = binary.BigEndian.AppendUint16(frame, key.Vlan)
	}
	tagLength := len(frame) - 2*len(mac)
	frame = binary.BigEndian.AppendUint16(frame, unix.ETH_P_RARP)
	frame = binary.BigEndian.AppendUint16(frame, unix.ARPHRD_ETHER)
	frame = binary.BigEndian.AppendUint16(frame, unix.ETH_P_IP)
	frame = append(frame, byte(len(mac)), ipv4Length)
	frame = binary.BigEndian.AppendUint16(frame, requestReverse)
	frame = slices.Concat(frame, mac, unknownIP, mac, unknownIP)
	frame = binary.BigEndian.AppendUint32(frame, uint32(bpfMarkerANNOUNCEMENT_MARKER))
	// The tag does not count, so that the frame is still long enough after a switch has removed it.
	return append(frame, make([]byte, shortestFrame+tagLength-len(frame))...)
}
