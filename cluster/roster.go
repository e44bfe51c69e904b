package cluster

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"
)

// path is the way by which a Hello has come.
type path uint8

const (
	firstPath  path = iota // between the cluster addresses
	secondPath             // to an address from SetSecondAddresses
)

// roster holds the latest Hello of each other member of Raft's configuration.
type roster struct {
	mu      sync.Mutex
	members map[raft.ServerID]heard
}

// heard is what one member has last said, and when. It is zero for a member that has sent no Hello.
type heard struct {
	hello
	keys                      []keyID
	onFirstPath, onSecondPath time.Time
	raftTermSince             time.Time
}

func (h *heard) sendsHellos() bool { return h.Member != "" }

// within reports whether a Hello has come lately, by either path.
func (h *heard) within(d time.Duration) bool {
	return time.Since(h.onFirstPath) < d || time.Since(h.onSecondPath) < d
}

// update stores a Hello, and reports whether it is the member's latest.
func (r *roster) update(h hello, keys []keyID, via path) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	entry := r.members[h.Member]
	sameRun := h.Run == entry.Run
	if sameRun && h.Sent < entry.Sent {
		return false
	}
	isCopy := sameRun && h.Sent == entry.Sent // The other path has brought it already.
	if h.RaftTerm != entry.RaftTerm {
		entry.raftTermSince = time.Now()
	}
	entry.hello = h
	entry.keys = keys
	if via == firstPath {
		entry.onFirstPath = time.Now()
	} else {
		entry.onSecondPath = time.Now()
	}
	r.members[h.Member] = entry
	return !isCopy
}

func (r *roster) get(id raft.ServerID) *heard {
	r.mu.Lock()
	defer r.mu.Unlock()
	return new(r.members[id])
}

func (r *roster) keepOnly(members []endpoint) {
	r.mu.Lock()
	defer r.mu.Unlock()
	maps.DeleteFunc(r.members, func(id raft.ServerID, _ heard) bool {
		return !slices.ContainsFunc(members, func(p endpoint) bool { return p.id == id })
	})
}

// latestLeader returns the other member that has begun the latest Term. It is zero if none has.
func (r *roster) latestLeader() *heard {
	r.mu.Lock()
	defer r.mu.Unlock()
	var latest heard
	for _, h := range r.members {
		if h.Term > latest.Term {
			latest = h
		}
	}
	return &latest
}

// highestRaftTerm returns the highest Raft term that another member has reached, and when that was first heard.
func (r *roster) highestRaftTerm() (term uint64, since time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, h := range r.members {
		if h.RaftTerm > term {
			term = h.RaftTerm
			since = h.raftTermSince
		}
	}
	return term, since
}

// Report is what a member has last said of itself. The first release says nothing.
type Report struct {
	Self    bool
	Heard   bool // it is sending Hellos now
	Witness bool
	Leaving bool // it is being stopped, or was stopped cleanly
	// SecondPath says that its Hellos also arrive apart from the members' own network.
	SecondPath bool
	// Term is greater for a member that has led more lately. It is zero for one that has not led since it started.
	Term uint64
	// Secrets names the secrets that it accepts, the newest first.
	Secrets []string
	// Shared is what it has given to [Cluster.Share]. It must not be changed.
	Shared [MaxTopics][]byte
}

// Reports returns the report of each member that has made one, by name. This member's is among them.
func (c *Cluster) Reports() map[string]Report {
	own := Report{Self: true, Heard: true, Witness: c.witness, Leaving: c.isLeaving.Load(), Shared: c.shared.of(c.self.id)}
	if t := c.term.Load(); t != nil {
		own.Term = t.id()
	}
	if c.network.keys != nil {
		for _, k := range c.network.keys.all() {
			own.Secrets = append(own.Secrets, k.id.String())
		}
	}
	reports := map[string]Report{}
	for _, p := range c.otherMembers() {
		h := c.roster.get(p.id)
		if !h.sendsHellos() {
			continue
		}
		r := Report{
			Heard: h.within(c.timers.election), Witness: h.Witness, Leaving: h.Leaving, Term: h.Term,
			SecondPath: time.Since(h.onSecondPath) < 3*secondPathInterval, Shared: c.shared.of(p.id),
		}
		for _, id := range h.keys {
			r.Secrets = append(r.Secrets, id.String())
		}
		reports[p.name] = r
	}
	reports[c.self.name] = own
	return reports
}
