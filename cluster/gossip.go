package cluster

import (
	"bytes"
	"errors"
	"iter"
	"log/slog"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/memberlist"
	"github.com/hashicorp/raft"
)

// gossip is the set of members that memberlist reports as alive. A node's name
// in memberlist includes the member's ID and address. So a member that moves or
// is rebuilt is a new node, and memberlist sees no conflict with the old one.
type gossip struct {
	mu          sync.Mutex
	alive       map[endpoint]struct{}
	ownMetadata []byte                   // this member's gossip metadata
	metadata    map[raft.ServerID][]byte // each member's latest, kept after it dies
}

// NotifyJoin runs under memberlist's lock, as do the next two.
func (g *gossip) NotifyJoin(n *memberlist.Node) {
	g.mu.Lock()
	defer g.mu.Unlock()
	p := parseEndpoint(n.Name)
	g.alive[p] = struct{}{}
	g.metadata[p.id] = bytes.Clone(n.Meta)
}

func (g *gossip) NotifyLeave(n *memberlist.Node) {
	g.mu.Lock()
	defer g.mu.Unlock()
	delete(g.alive, parseEndpoint(n.Name))
}

func (g *gossip) NotifyUpdate(n *memberlist.Node) { g.NotifyJoin(n) }

func (g *gossip) aliveEndpoints() []endpoint {
	g.mu.Lock()
	defer g.mu.Unlock()
	return slices.Collect(maps.Keys(g.alive))
}

func (g *gossip) isAlive(p endpoint) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	_, ok := g.alive[p]
	return ok
}

// locate returns p, unless that is gone and the same member is alive under another name or address.
func (g *gossip) locate(p endpoint) endpoint {
	if !g.isAlive(p) {
		for _, q := range g.aliveEndpoints() {
			if q.id == p.id {
				return q
			}
		}
	}
	return p
}

const rejoinInterval = 500 * time.Millisecond

// probeEach does a handshake with each address, all at once, and yields the results as they come.
func (c *Cluster) probeEach(addresses []netip.AddrPort) iter.Seq2[netip.AddrPort, error] {
	type result struct {
		address netip.AddrPort
		err     error
	}
	results := make(chan result, len(addresses))
	for _, address := range addresses {
		go func() {
			conn, err := c.network.dial(c.ctx, forProbe, address, "")
			if err == nil {
				_ = conn.Close()
			}
			results <- result{address, err}
		}()
	}
	return func(yield func(netip.AddrPort, error) bool) {
		for range addresses {
			r := <-results
			if !yield(r.address, r.err) {
				return
			}
		}
	}
}

// probe returns nil if one of the addresses belongs to this member's cluster.
// Otherwise it returns a refusal, or failing that another error.
func (c *Cluster) probe(addresses []netip.AddrPort) (worst error) {
	for _, err := range c.probeEach(addresses) {
		if err == nil {
			return nil
		}
		if !errors.Is(worst, errRefused) {
			worst = err
		}
	}
	return worst
}

// runGossip takes part in gossip until the member closes.
func (c *Cluster) runGossip() {
	found := c.findCluster()
	if !found {
		return
	}
	list, err := c.startGossip()
	c.setJoinError(err)
	if err != nil {
		return
	}
	c.memberlist.Store(list)
	defer func() { _ = list.Shutdown() }() // Shutdown always returns nil

	// Memberlist forgets dead nodes, so after a partition the members must join each other again.
	for {
		var joins sync.WaitGroup
		for _, address := range c.missingAddresses() {
			joins.Go(func() { _, _ = list.Join([]string{address.String()}) })
		}
		joins.Wait()
		if len(c.gossip.aliveEndpoints()) > 1 {
			c.setJoinError(nil)
		} else {
			c.setJoinError(c.probe(c.missingAddresses()))
		}
		if !sleep(c.ctx, rejoinInterval) {
			return
		}
	}
}

// missingAddresses returns where to look for the members that gossip does not report as alive.
func (c *Cluster) missingAddresses() (addresses []netip.AddrPort) {
	servers := c.servers()
	if len(servers) == 0 || len(c.gossip.aliveEndpoints()) < 2 {
		addresses = slices.Clone(c.joinAddresses)
	}
	for _, s := range servers {
		p := c.gossip.locate(endpointOf(s))
		if p.id != c.self.id && !c.gossip.isAlive(p) && !slices.Contains(addresses, p.address) {
			addresses = append(addresses, p.address)
		}
	}
	return addresses
}

// setJoinError logs only the first error of a run, and a change to or from a refusal.
func (c *Cluster) setJoinError(err error) {
	old := c.joinError.Swap(&err)
	changed := old == nil || *old == nil || errors.Is(err, errRefused) != errors.Is(*old, errRefused)
	if err != nil && changed && c.ctx.Err() == nil {
		c.log.Warn("cannot join the cluster", "error", err)
	}
}

func (c *Cluster) startGossip() (*memberlist.Memberlist, error) {
	conf := memberlist.DefaultLANConfig()
	conf.Name = c.self.String()
	conf.Label = c.network.handshaker.own().Cluster
	conf.Keyring = c.network.keys.gossip
	conf.Transport = &gossipTransport{c.network}
	conf.Events, conf.Delegate = &c.gossip, &c.gossip
	conf.Logger = slog.NewLogLogger(c.log.With("library", "memberlist").Handler(), slog.LevelDebug)
	conf.TCPTimeout = handshakeTimeout
	conf.ProbeInterval = 500 * time.Millisecond
	conf.ProbeTimeout = 250 * time.Millisecond
	conf.SuspicionMult = 3
	conf.SuspicionMaxTimeoutMult = 2
	conf.AwarenessMaxMultiplier = 2
	conf.PushPullInterval = 5 * time.Second
	conf.EnableCompression = false
	return memberlist.Create(conf)
}

// gossipTransport gives memberlist the UDP socket and its share of the TCP port.
type gossipTransport struct{ network *network }

func (t *gossipTransport) FinalAdvertiseAddr(string, int) (net.IP, int, error) {
	return t.network.address.Addr().AsSlice(), int(t.network.address.Port()), nil
}

func (t *gossipTransport) WriteTo(b []byte, to string) (time.Time, error) {
	address, err := netip.ParseAddrPort(to)
	if err == nil {
		_, err = t.network.udp.WriteToUDPAddrPort(b, address)
	}
	return time.Now(), err
}

func (t *gossipTransport) DialTimeout(to string, _ time.Duration) (net.Conn, error) {
	address, err := netip.ParseAddrPort(to)
	if err != nil {
		return nil, err
	}
	return t.network.dial(t.network.ctx, forGossip, address, "")
}

func (t *gossipTransport) PacketCh() <-chan *memberlist.Packet { return t.network.packets }

func (t *gossipTransport) StreamCh() <-chan net.Conn { return t.network.listeners[forGossip].conns }

// Shutdown does nothing: network.close closes the sockets.
func (t *gossipTransport) Shutdown() error { return nil }
