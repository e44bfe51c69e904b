package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/raft"
)

// Member describes one machine of the cluster.
type Member struct {
	Name    string
	Address string // empty in a cluster of one that has no port open
	Voter   bool
	Leader  bool
	Alive   bool
}

// endpoint is a member at one address. Raft knows it by ID, with "name@address" for an address.
type endpoint struct {
	id      raft.ServerID
	name    string
	address netip.AddrPort
}

var validName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,62}$`)

func checkName(name string) error {
	if !validName.MatchString(name) {
		return fmt.Errorf("member name %q: use up to 63 letters, digits, dots, hyphens and underscores, starting with a letter or digit", name)
	}
	return nil
}

func endpointOf(s raft.Server) endpoint {
	name, text, _ := strings.Cut(string(s.Address), "@")
	address, _ := netip.ParseAddrPort(text) // zero if there is none
	return endpoint{s.ID, name, address}
}

func (p endpoint) addressText() string {
	text, _ := p.address.MarshalText() // MarshalText always returns a nil error
	return string(text)
}

func (p endpoint) server() raft.Server {
	return raft.Server{ID: p.id, Address: raft.ServerAddress(p.name + "@" + p.addressText())}
}

func (p endpoint) String() string { return string(p.id) + "/" + string(p.server().Address) }

func parseEndpoint(text string) endpoint {
	id, address, _ := strings.Cut(text, "/")
	return endpointOf(raft.Server{ID: raft.ServerID(id), Address: raft.ServerAddress(address)})
}

// servers returns Raft's latest configuration, which must not be modified.
func (c *Cluster) servers() []raft.Server { return c.raft.GetConfiguration().Configuration().Servers }

func (c *Cluster) voters() []raft.Server {
	return slices.DeleteFunc(slices.Clone(c.servers()), func(s raft.Server) bool { return s.Suffrage != raft.Voter })
}

func (c *Cluster) otherLeader() (endpoint, bool) {
	address, id := c.raft.LeaderWithID()
	return endpointOf(raft.Server{ID: id, Address: address}), id != "" && id != c.self.id
}

func (c *Cluster) hasOtherLeader() bool {
	_, ok := c.otherLeader()
	return ok
}

// Alone reports whether this is the cluster's only member.
func (c *Cluster) Alone() bool {
	servers := c.servers()
	return len(servers) == 1 && servers[0].ID == c.self.id
}

// OnlyVoter reports whether no other member has a vote, so that none can take over from this one.
func (c *Cluster) OnlyVoter() bool {
	voters := c.voters()
	return len(voters) == 1 && voters[0].ID == c.self.id
}

func (c *Cluster) isWitness(id raft.ServerID) bool {
	if id == c.self.id {
		return c.witness
	}
	return c.roster.get(id).Witness
}

// Members returns the members as this one knows them, by name.
func (c *Cluster) Members() []Member {
	_, leader := c.raft.LeaderWithID()
	servers := c.servers()
	if len(servers) == 0 { // still joining
		return []Member{{Name: c.self.name, Address: c.self.addressText(), Alive: true}}
	}
	members := make([]Member, len(servers))
	for i, s := range servers {
		p := c.gossip.locate(endpointOf(s))
		if p.id == c.self.id {
			p = c.self
		}
		members[i] = Member{
			Name:    p.name,
			Address: p.addressText(),
			Voter:   s.Suffrage == raft.Voter,
			Leader:  s.ID == leader && !c.isWitness(s.ID),
			Alive:   p == c.self || s.ID == leader || c.gossip.isAlive(p),
		}
	}
	slices.SortFunc(members, func(a, b Member) int { return cmp.Compare(a.Name, b.Name) })
	return members
}

// answering reports whether a member has answered this leader lately.
func (t *Term) answering(id raft.ServerID) bool {
	return id == t.c.self.id || time.Since(t.c.leases.lastAck(id, t.claim().RaftTerm).sent) < 2*t.c.timers.election
}

func (t *Term) caughtUp(id raft.ServerID, committed uint64) bool {
	return t.answering(id) && t.c.leases.lastAck(id, t.claim().RaftTerm).match >= committed
}

// Remove takes a member out of the cluster for good: it can join again only
// with an empty data directory. A leader that removes itself steps down.
func (c *Cluster) Remove(ctx context.Context, name string) error {
	return c.withTerm(ctx, func(t *Term) error {
		servers := c.servers()
		i := slices.IndexFunc(servers, func(s raft.Server) bool { return endpointOf(s).name == name })
		if i < 0 {
			return fmt.Errorf("the cluster has no member %q", name)
		}
		id := servers[i].ID
		rest := slices.DeleteFunc(c.voters(), func(s raft.Server) bool { return s.ID == id })
		if len(rest) == 0 {
			return fmt.Errorf("%s is the only voter", name)
		}
		if !slices.ContainsFunc(rest, func(s raft.Server) bool { return !c.isWitness(s.ID) }) {
			return fmt.Errorf("%s is the only voter that is no witness", name)
		}
		answering := 0
		for _, s := range rest {
			if t.answering(s.ID) {
				answering++
			}
		}
		if answering <= len(rest)/2 {
			return fmt.Errorf("removing %s would lose the quorum: %d of the other %d voters answer; remove the dead ones first", name, answering, len(rest))
		}
		if id == c.self.id {
			c.resign(ctx, t)
		}
		return await(ctx, func() error { return c.removeForGood(id) })
	})
}

// removeForGood marks the member as removed before it changes the configuration.
// Otherwise reconcileMembers would find it in gossip and add it again.
func (c *Cluster) removeForGood(id raft.ServerID) error {
	if !c.fsm.isRemoved(id) {
		if err := waitApplied(c.raft.Apply(entry{kind: entryRemove, body: []byte(id)}.encode(), 0)); err != nil {
			return err
		}
	}
	return c.raft.RemoveServer(id, 0, 0).Error()
}

const reconcileInterval = 200 * time.Millisecond

// reconcileMembers makes Raft's configuration follow gossip while this member leads.
func (c *Cluster) reconcileMembers() {
	var committed uint64 // the commit index of the last round: a member that has it is caught up
	for sleep(c.ctx, reconcileInterval) {
		if t := c.term.Load(); t != nil && t.leading() {
			err := c.withTerm(c.ctx, func(t *Term) error {
				index := max(committed, t.id()) // a copy, because await may return before its call does
				return await(t.ctx, func() error { return c.reconcileOnce(t, index) })
			})
			if err != nil && t.leading() {
				c.log.Warn("cannot change the cluster's members or formats", "error", err)
			}
		}
		committed = c.raft.CommitIndex()
	}
}

// reconcileOnce makes the most urgent change to the configuration. If there is
// none to make, it raises the formats as far as the members allow.
func (c *Cluster) reconcileOnce(t *Term, committed uint64) error {
	servers := c.servers()
	for _, s := range servers {
		p := c.gossip.locate(endpointOf(s))
		if s.ID == c.self.id {
			p = c.self
		}
		demoted, demotionNeeded := c.nextDemotion(s.ID)
		switch {
		case c.fsm.isRemoved(s.ID) && s.ID != c.self.id:
			return c.removeForGood(s.ID)
		case p != endpointOf(s) && len(conflicting(servers, p)) == 0 && (s.ID == c.self.id || t.caughtUp(s.ID, committed)):
			c.log.Info("a member has a new name or address", "member", p.name, "address", p.address)
			return c.changeAddress(t.ctx, p)
		case demotionNeeded && c.isStopping(s.ID) && t.answering(s.ID):
			c.log.Info("a stop would lose the quorum, so a member has no vote until it returns", "member", endpointOf(demoted).name)
			return c.raft.DemoteVoter(demoted.ID, 0, 0).Error()
		case !c.isStopping(s.ID) && s.Suffrage != raft.Voter && t.caughtUp(s.ID, committed):
			c.log.Info("a member has caught up and now votes", "member", p.name)
			return c.raft.AddVoter(s.ID, s.Address, 0, 0).Error()
		}
	}
	for _, p := range c.gossip.aliveEndpoints() {
		if c.fsm.isRemoved(p.id) || slices.ContainsFunc(servers, func(s raft.Server) bool { return s.ID == p.id }) {
			continue
		}
		if !c.readBy(p.id).covers(c.requiredFormats()) {
			continue // it is too old, or trackAnnouncements has yet to ask it
		}
		old := conflicting(servers, p)
		if len(old) == 0 {
			c.log.Info("a member has joined", "member", p.name, "address", p.address)
			return c.raft.AddNonvoter(p.id, p.server().Address, 0, 0).Error()
		}
		if !t.answering(old[0].id) && !c.gossip.isAlive(c.gossip.locate(old[0])) {
			c.log.Info("a new member replaces a dead one with the same name or address", "member", p.name, "old", old[0].name)
			return c.removeForGood(old[0].id)
		}
	}
	return c.raiseFormats(t)
}

// conflicting returns the other members that have p's name or address.
func conflicting(servers []raft.Server, p endpoint) (found []endpoint) {
	for _, s := range servers {
		if q := endpointOf(s); q.id != p.id && (q.name == p.name || q.address == p.address) {
			found = append(found, q)
		}
	}
	return found
}

// Fault returns what keeps this member from working, or nil: a fault of its
// disk, or of its membership. The lack of a leader is not itself a fault.
func (c *Cluster) Fault() error {
	if err := c.dir.store.recentFailure(c.timers.stall); err != nil {
		return err
	}
	if c.dir.store.stalled(c.timers.stall) {
		return errStalled
	}
	if c.fsm.isRemoved(c.self.id) && c.raft.State() != raft.Leader {
		return errRemoved
	}
	if c.witness && c.OnlyVoter() {
		return errors.New("a witness is the only voter, and never serves: start this member without --witness")
	}
	if c.hasOtherLeader() || c.raft.State() == raft.Leader {
		return nil
	}
	// To a member that has joined, another that does not answer is only a lack of a quorum.
	if err := c.joinError.Load(); err != nil && *err != nil && (len(c.servers()) == 0 || errors.Is(*err, errRefused)) {
		return fmt.Errorf("cannot join the cluster: %w", *err)
	}
	for _, p := range c.gossip.aliveEndpoints() {
		if p.name == c.self.name && p.id != c.self.id && p.address != c.self.address {
			return fmt.Errorf("the member at %s is also named %s", p.address, p.name)
		}
	}
	return nil
}
