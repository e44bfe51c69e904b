// Package ldptest is a scripted LDP peer on real sockets, for tests and benchmarks.
// It does only what it is told, apart from sending Hellos and KeepAlives.
package ldptest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/mspw/mspw/internal/ldp"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/sockopt"
)

// Config says who a Peer is and what it announces.
type Config struct {
	RouterID, Remote pw.RouterID
	Password         string
	Capabilities     pw.Capabilities

	Port      uint16        // default: LDP's
	Transport pw.RouterID   // default: the router ID
	Source    pw.RouterID   // of Hellos, and where the remote's are heard; default: the router ID
	Hold      time.Duration // in Hellos; default 45 s
	KeepAlive time.Duration // default 180 s
	MaxPDU    int           // default 4096
	Timeout   time.Duration // for each step of a script; default 30 s
	Quiet     bool          // send Hellos only through SendHello

	// Enter calls f in the peer's network namespace; nil is the caller's. Sockets are opened only inside f.
	Enter func(f func() error) error
}

// Peer is the scripted LSR.
type Peer struct {
	config  Config
	udp     *net.UDPConn
	tcp     *net.TCPListener
	stop    context.CancelFunc
	stopped context.Context
	running sync.WaitGroup
}

const retryInterval = 100 * time.Millisecond

// Listen binds the peer's ports and starts its Hellos.
func Listen(c Config) (*Peer, error) {
	c.Port = cmp.Or(c.Port, ldp.Port)
	c.Transport = cmp.Or(c.Transport, c.RouterID)
	c.KeepAlive = cmp.Or(c.KeepAlive, 3*time.Minute)
	c.Timeout = cmp.Or(c.Timeout, 30*time.Second)
	if c.Enter == nil {
		c.Enter = func(f func() error) error { return f() }
	}
	p := &Peer{config: c}
	p.stopped, p.stop = context.WithCancel(context.Background())
	if err := c.Enter(p.bind); err != nil {
		p.Close()
		return nil, fmt.Errorf("scripted peer: %w", err)
	}
	if !c.Quiet {
		sequence := uint32(time.Now().UnixMilli())
		p.running.Go(func() {
			repeat(p.stopped, 2*retryInterval, func() {
				_ = p.SendHello(ldp.Hello{Hold: c.Hold, Targeted: true, Transport: c.Transport, Sequence: sequence})
			})
		})
	}
	return p, nil
}

func (p *Peer) bind() error {
	c := &p.config
	tcp, err := sockopt.Listener().Listen(p.stopped, "tcp4", p.address(c.Transport).String())
	if err != nil {
		return err
	}
	p.tcp = tcp.(*net.TCPListener)
	udp, err := sockopt.Listener().ListenPacket(p.stopped, "udp4", p.address(cmp.Or(c.Source, c.RouterID)).String())
	if err != nil {
		return err
	}
	p.udp = udp.(*net.UDPConn)
	if c.Password == "" {
		return nil
	}
	return sockopt.Control(p.tcp, func(fd int) error { return sockopt.SetMD5(fd, c.Remote.Addr(), c.Password) })
}

func (p *Peer) address(id pw.RouterID) netip.AddrPort {
	return netip.AddrPortFrom(id.Addr(), p.config.Port)
}

func repeat(ctx context.Context, interval time.Duration, f func()) {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for ctx.Err() == nil {
		f()
		select {
		case <-ticker.C:
		case <-ctx.Done():
		}
	}
}

// SendHello sends one Hello.
func (p *Peer) SendHello(h ldp.Hello) error {
	w := ldp.Writer{Sender: p.config.RouterID}
	w.Hello(h)
	return p.SendDatagram(w.Take(nil))
}

// SendDatagram sends any bytes to the remote's discovery port.
func (p *Peer) SendDatagram(b []byte) error {
	_, err := p.udp.WriteToUDPAddrPort(b, p.address(p.config.Remote))
	return err
}

// NextHello returns the oldest of the remote's Hellos that has not been read.
func (p *Peer) NextHello() (ldp.Hello, error) {
	_ = p.udp.SetReadDeadline(time.Now().Add(p.config.Timeout))
	buf := make([]byte, ldp.MaxPDU)
	n, err := p.udp.Read(buf)
	if err != nil {
		return ldp.Hello{}, fmt.Errorf("wait for a Hello: %w", err)
	}
	_, hello, err := ldp.ParseHello(buf[:n])
	return hello, err
}

// Connect opens a TCP connection if our transport address is the higher, and otherwise accepts one. It sends nothing on it.
func (p *Peer) Connect() (*Conn, error) {
	c := &p.config
	var conn net.Conn
	var err error
	if p.active() {
		dialer := sockopt.Dialer(c.Transport.Addr(), c.Remote.Addr(), c.Password)
		dialer.Timeout = c.Timeout
		err = c.Enter(func() error {
			conn, err = dialer.DialContext(p.stopped, "tcp4", p.address(c.Remote).String())
			return err
		})
	} else {
		_ = p.tcp.SetDeadline(time.Now().Add(c.Timeout))
		conn, err = p.tcp.Accept()
	}
	if err != nil {
		return nil, err
	}
	return newConn(p, conn), nil
}

func (p *Peer) active() bool { return p.config.Transport > p.config.Remote }

// Open returns an operational session. It keeps trying while the remote is starting or does not know us.
func (p *Peer) Open() (*Conn, error) {
	for deadline := time.Now().Add(p.config.Timeout); ; time.Sleep(retryInterval) {
		conn, err := p.Connect()
		if err == nil {
			err = conn.Handshake()
			if err == nil {
				return conn, nil
			}
			conn.Close()
		}
		if time.Now().After(deadline) || errors.Is(p.stopped.Err(), context.Canceled) {
			return nil, fmt.Errorf("open a session from %s to %s: %w", p.config.RouterID, p.config.Remote, err)
		}
	}
}

// Close stops the peer and closes its connections, with no Shutdown.
func (p *Peer) Close() {
	p.stop()
	if p.tcp != nil {
		_ = p.tcp.Close()
	}
	if p.udp != nil {
		_ = p.udp.Close()
	}
	p.running.Wait()
}
