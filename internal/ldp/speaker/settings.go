package speaker

import (
	"cmp"
	"maps"
	"net/netip"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/ldp"
	"github.com/mspw/mspw/internal/pw"
)

// Peer is an LSR to keep a session with. No two peers may have the same address, as LSR ID or as Hello address.
type Peer struct {
	Address      pw.RouterID // its LSR ID
	HelloAddress pw.RouterID // where our Hellos go, if not to its LSR ID
	LocalAddress pw.RouterID // our transport address, and the source of our Hellos; zero is the router ID
	Password     string      // for TCP MD5, or empty

	// Zero is the default of package config. The hold time and the KeepAlive time are our proposals, in whole seconds.
	HelloInterval, HelloHold, KeepAlive time.Duration

	// StateLost says that we kept no forwarding state for labels that the peer may still hold from
	// an earlier session. The first session then announces a recovery time of zero (RFC 3478 §3.1).
	StateLost bool
	// LastTransport is the transport address of its last session before our restart, or zero. Hellos from there are believed.
	LastTransport pw.RouterID
}

func (c Peer) withDefaults(routerID pw.RouterID) Peer {
	c.LocalAddress = cmp.Or(c.LocalAddress, routerID)
	c.HelloInterval = cmp.Or(c.HelloInterval, config.DefaultHelloInterval)
	c.HelloHold = cmp.Or(c.HelloHold, config.DefaultHelloHold)
	c.KeepAlive = cmp.Or(c.KeepAlive, config.DefaultKeepAlive)
	return c
}

// helloTarget returns where our Hellos go. Until the peer's say otherwise, we take that for its transport address too.
func (c Peer) helloTarget() pw.RouterID { return cmp.Or(c.HelloAddress, c.Address) }

// SetPeers replaces the set of peers. A removed peer is sent a Shutdown Notification.
// A peer whose password, local address or KeepAlive time has changed gets a new session, as if we had restarted.
func (s *Speaker) SetPeers(peers []Peer) {
	wanted := make(map[pw.RouterID]Peer, len(peers))
	for _, c := range peers {
		wanted[c.Address] = c.withDefaults(s.config.RouterID)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if isClosed(s.closed) {
		return
	}
	s.knowsPeers = true
	maps.DeleteFunc(s.linkAddresses, func(id pw.RouterID, _ []netip.Addr) bool { return wanted[id] == Peer{} })

	// Every peer gives up its addresses before any takes new ones, so that two peers can trade them.
	var changed []*peer
	for id, p := range s.peers {
		c, stays := wanted[id]
		// These two are read only when the peer is added.
		c.StateLost = p.config.StateLost
		c.LastTransport = p.config.LastTransport
		switch {
		case !stays:
			p.remove(ending{reason: "the peer was removed", shutdown: true, notification: ldp.Errorf(ldp.Shutdown, "removed")})
		case c != p.config:
			p.reconfigure(c)
			changed = append(changed, p)
		}
	}
	for id, c := range wanted {
		if s.peers[id] == nil {
			changed = append(changed, s.addPeer(c))
		}
	}
	s.indexAddresses()
	for _, p := range changed {
		p.resetBackOff()
		p.step()
	}
}

// reconfigure gives the peer new settings, and ends whatever rests on the old ones. indexAddresses must follow.
func (p *peer) reconfigure(c Peer) {
	if change := sessionChange(p.config, c); change != "" {
		p.disconnect(ending{reason: change})
		p.sequence++
	}
	if a := p.adjacency; a != nil {
		// The peer has not heard of a shorter hold time yet, so that starts from now.
		a.holdFrom = time.Now()
		movedAway := c.HelloAddress != p.config.HelloAddress && c.HelloAddress != 0 && c.HelloAddress != p.transport && a.source != c.HelloAddress
		if movedAway && (p.session == nil || a.source != p.id) {
			p.disconnect(ending{reason: "the Hello address changed"})
			p.adjacency = nil
		}
	}
	if p.adjacency == nil {
		p.cancelAttempt()
	}
	if p.session == nil {
		p.releaseTransport()
	}
	if c.LocalAddress != p.config.LocalAddress {
		p.releaseEndpoint()
	}
	p.config = c
}

// sessionChange names a change of settings that only a new session can bring about. It returns "" if there is none.
func sessionChange(old, next Peer) string {
	switch {
	case old.Password != next.Password:
		return "the password changed"
	case old.LocalAddress != next.LocalAddress:
		return "the local address changed"
	case old.KeepAlive != next.KeepAlive:
		return "the KeepAlive time changed"
	}
	return ""
}

// indexAddresses gives each peer its configured addresses. Those come before any that another peer has only announced.
func (s *Speaker) indexAddresses() {
	clear(s.helloAddresses)
	for _, p := range s.peers {
		if p.config.HelloAddress != 0 {
			s.helloAddresses[p.config.HelloAddress] = p
		}
	}
	var unindexed []*peer
	for _, p := range s.peers {
		if owner := s.configuredAt(p.transport); p.adjacency != nil && owner != nil && owner != p {
			p.dropAdjacency("its transport address now belongs to peer " + owner.id.String())
		}
		if s.transports[p.transport] != p {
			unindexed = append(unindexed, p)
		}
	}
	for _, p := range unindexed {
		if p.adjacency == nil {
			p.transport = p.config.helloTarget()
		}
		p.setTransport(p.transport)
	}
}
