package cluster

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hashicorp/memberlist"
	"github.com/hashicorp/raft"
	"golang.org/x/sys/unix"
)

// DefaultPort is the TCP and UDP port between members.
const DefaultPort = 7646

// purpose is what a connection between members is for. They share one port.
type purpose string

const (
	forRaft   purpose = "raft"
	forGossip purpose = "gossip"
	forCaller purpose = "api"
	forShared purpose = "shared"
	forProbe  purpose = "probe" // closed after the handshake
)

const (
	connectTimeout   = time.Second
	handshakeTimeout = 3 * time.Second
	maxHandshakes    = 64
	// A connection whose data goes unacknowledged is dropped before TCP's
	// back-off grows long, so that a repaired link is used at once.
	unackedTimeout = 2 * time.Second
)

// network makes and accepts authenticated connections between members.
type network struct {
	ctx        context.Context // its end closes every connection
	handshaker *handshaker
	keys       *keyring // nil without an address
	address    netip.AddrPort
	tcp        net.Listener // nil without an address, as is udp
	udp        *net.UDPConn
	packets    chan *memberlist.Packet // the datagrams for gossip
	listeners  map[purpose]*listener

	mu     sync.Mutex
	conns  map[*trackedConn]struct{}
	closed bool
}

func newNetwork(ctx context.Context, cfg Config) (n *network, err error) {
	n = &network{ctx: ctx, address: cfg.Address, listeners: make(map[purpose]*listener), conns: make(map[*trackedConn]struct{})}
	n.packets = make(chan *memberlist.Packet, maxGossipPackets)
	for _, p := range []purpose{forRaft, forGossip, forCaller, forShared} {
		l := &listener{address: net.TCPAddrFromAddrPort(cfg.Address), conns: make(chan net.Conn)}
		l.ctx, l.cancel = context.WithCancel(ctx)
		n.listeners[p] = l
	}
	if !cfg.Address.IsValid() {
		return n, nil
	}
	secrets := []Secret{cfg.Secret}
	if cfg.OldSecret != (Secret{}) {
		secrets = append(secrets, cfg.OldSecret)
	}
	if n.keys, err = newKeyring(secrets); err != nil {
		return nil, err
	}
	var lc net.ListenConfig
	lc.SetMultipathTCP(false)
	if n.tcp, err = lc.Listen(ctx, "tcp", cfg.Address.String()); err != nil {
		return nil, fmt.Errorf("cluster address: %w", err)
	}
	if n.udp, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(cfg.Address)); err != nil {
		return nil, errors.Join(fmt.Errorf("cluster address: %w", err), n.tcp.Close())
	}
	return n, nil
}

func (n *network) close() {
	if n.tcp != nil {
		_ = n.tcp.Close()
		_ = n.udp.Close()
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.closed = true
	for c := range n.conns {
		_ = c.Conn.Close()
	}
}

// trackedConn is closed with the network. Raft leaves its connections open.
type trackedConn struct {
	net.Conn
	network *network
	key     atomic.Pointer[key] // nil until the TLS handshake has chosen one
}

func (n *network) track(conn net.Conn) *trackedConn {
	n.mu.Lock()
	defer n.mu.Unlock()
	c := &trackedConn{Conn: conn, network: n}
	n.conns[c] = struct{}{}
	if n.closed {
		_ = conn.Close()
	}
	return c
}

func (c *trackedConn) Close() error {
	c.network.mu.Lock()
	defer c.network.mu.Unlock()
	delete(c.network.conns, c)
	return c.Conn.Close()
}

func (n *network) closeConnectionsOf(id keyID) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for c := range n.conns {
		if k := c.key.Load(); k != nil && k.id == id {
			_ = c.Conn.Close()
		}
	}
}

// acceptTLS uses the secret that the caller names in place of an application protocol. The first release names none.
func (n *network) acceptTLS(conn *trackedConn) net.Conn {
	return tls.Server(conn, &tls.Config{GetConfigForClient: func(caller *tls.ClientHelloInfo) (*tls.Config, error) {
		keys := n.keys.inOrderOfUse()
		named := slices.IndexFunc(keys, func(k *key) bool { return slices.Contains(caller.SupportedProtos, k.id.String()) })
		k := keys[max(named, 0)]
		conn.key.Store(k)
		return k.tls, nil
	}})
}

func (n *network) serve() {
	slots := make(chan struct{}, maxHandshakes)
	for {
		raw, err := n.tcp.Accept()
		if err != nil {
			if !sleep(n.ctx, 50*time.Millisecond) {
				return
			}
			continue
		}
		select {
		case slots <- struct{}{}:
			go func() {
				defer func() { <-slots }()
				tracked := n.track(raw)
				conn := n.acceptTLS(tracked)
				if err := n.dispatch(conn); err != nil {
					_ = conn.Close()
					return
				}
				n.keys.noteUse(tracked.key.Load())
			}()
		default:
			_ = raw.Close()
		}
	}
}

// dispatch does the handshake, and passes the connection to the listener for
// its purpose. On an error, the caller still owns the connection.
func (n *network) dispatch(conn net.Conn) error {
	if err := conn.SetDeadline(time.Now().Add(handshakeTimeout)); err != nil {
		return err
	}
	p, err := n.handshaker.respond(conn)
	if err != nil {
		return err
	}
	l := n.listeners[p]
	if l == nil {
		return fmt.Errorf("no listener for %q", p)
	}
	if err := conn.SetDeadline(time.Time{}); err != nil {
		return err
	}
	select {
	case l.conns <- conn:
		return nil
	case <-l.ctx.Done():
		return net.ErrClosed
	case <-time.After(handshakeTimeout):
		return context.DeadlineExceeded
	}
}

// dial connects to the given member, or with no ID to whichever has the address.
func (n *network) dial(ctx context.Context, p purpose, address netip.AddrPort, id raft.ServerID) (conn net.Conn, err error) {
	if n.tcp == nil || !address.IsValid() {
		return nil, errors.New("no cluster address")
	}
	for _, k := range n.keys.inOrderOfUse() {
		conn, err = n.dialWith(ctx, k, p, address, id)
		if !errors.Is(err, errOtherSecret) {
			break
		}
	}
	return conn, err
}

func (n *network) dialWith(ctx context.Context, k *key, p purpose, address netip.AddrPort, id raft.ServerID) (net.Conn, error) {
	dialer := net.Dialer{
		Timeout: connectTimeout,
		// The kernel might otherwise choose the floating address, which moves.
		LocalAddr: net.TCPAddrFromAddrPort(netip.AddrPortFrom(n.address.Addr(), 0)),
		Control:   limitUnacked,
	}
	raw, err := dialer.DialContext(ctx, "tcp", address.String())
	if err != nil {
		return nil, err
	}
	tracked := n.track(raw)
	tracked.key.Store(k)
	config := k.tls.Clone()
	config.NextProtos = []string{k.id.String()}
	conn := tls.Client(tracked, config)
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	stop := context.AfterFunc(ctx, func() { _ = raw.Close() })
	err = n.handshaker.initiate(conn, p, id)
	inTime := stop()
	if !inTime {
		err = ctx.Err()
	}
	if err != nil {
		_ = conn.Close()
		return nil, fmt.Errorf("the member at %s: %w", address, err)
	}
	n.keys.noteUse(k)
	return conn, nil
}

func limitUnacked(_, _ string, c syscall.RawConn) (err error) {
	control := c.Control(func(fd uintptr) {
		err = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(unackedTimeout.Milliseconds()))
	})
	return errors.Join(control, err)
}

// listener yields the connections of one purpose.
type listener struct {
	ctx     context.Context
	cancel  context.CancelFunc
	address net.Addr
	conns   chan net.Conn
}

func (l *listener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.conns:
		return conn, nil
	case <-l.ctx.Done():
		return nil, net.ErrClosed
	}
}

func (l *listener) Close() error {
	l.cancel()
	return nil
}

func (l *listener) Addr() net.Addr { return l.address }

// Listener yields the connections that other members make with DialLeader. Both
// ends have shown that they hold the secret. Without an address it yields none.
func (c *Cluster) Listener() net.Listener { return c.network.listeners[forCaller] }

// DialLeader connects to the leader's Listener. The error wraps [ErrNoLeader]
// if no other member leads, or the leader cannot be reached.
func (c *Cluster) DialLeader(ctx context.Context) (net.Conn, error) {
	leader, ok := c.otherLeader()
	if !ok || c.isWitness(leader.id) {
		return nil, ErrNoLeader
	}
	conn, err := c.network.dial(ctx, forCaller, leader.address, leader.id)
	if err != nil {
		return nil, fmt.Errorf("%w (%w)", ErrNoLeader, err)
	}
	return conn, nil
}
