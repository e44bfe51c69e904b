package cluster

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
)

// Members of different releases work together by three rules.
//
//  1. Each member announces the formats that it reads, in the handshake of every
//     connection. A member that announces none is of the first release.
//  2. The leader raises the formats in use, by a log entry, once every member of
//     Raft's configuration has announced that it reads them. They never fall.
//  3. A member that has stored that entry refuses any member that cannot read
//     those formats. So no member is ever sent data that would make it exit.
//
// The announcement is not in the gossip metadata, which is all the caller's and
// may be relayed late. A handshake comes from the very process that gets the data.

// announcements is what each other member last said that it reads.
type announcements struct {
	mu      sync.Mutex
	reads   map[raft.ServerID]formats
	current map[raft.ServerID]bool // announced since this member started, and not only loaded from disk
}

func (a *announcements) set(id raft.ServerID, reads formats) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.reads[id] = reads
	a.current[id] = true
}

// get returns what a member reads, and whether it has said so since this member started.
func (a *announcements) get(id raft.ServerID) (reads formats, current bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	return highest(a.reads[id], firstRelease), a.current[id]
}

// keepOnly forgets all but the given members, and returns a copy of what is left.
func (a *announcements) keepOnly(ids []raft.ServerID) map[raft.ServerID]formats {
	a.mu.Lock()
	defer a.mu.Unlock()
	for id := range a.reads {
		if !slices.Contains(ids, id) {
			delete(a.reads, id)
			delete(a.current, id)
		}
	}
	return maps.Clone(a.reads)
}

// announcementsKey holds the announcements in the stable store, as JSON. Each member
// stores its own copy, because the first release would not start with them in the log.
const announcementsKey = "MemberFormats"

func loadAnnouncements(s *store) (*announcements, error) {
	a := &announcements{reads: map[raft.ServerID]formats{}, current: map[raft.ServerID]bool{}}
	b, err := s.Get([]byte(announcementsKey))
	if errors.Is(err, raftboltdb.ErrKeyNotFound) {
		return a, nil
	}
	if err != nil {
		return nil, err
	}
	var stored map[raft.ServerID]formats
	if err := json.Unmarshal(b, &stored); err != nil {
		return nil, err
	}
	maps.Copy(a.reads, stored)
	return a, nil
}

// trackAnnouncements gets an announcement from every live member, and stores
// them all. So whichever member leads next knows what a dead one reads.
func (c *Cluster) trackAnnouncements() {
	var stored map[raft.ServerID]formats
	for sleep(c.ctx, reconcileInterval) {
		var known []raft.ServerID
		for _, s := range c.servers() {
			known = append(known, s.ID)
		}
		for _, p := range c.gossip.aliveEndpoints() {
			known = append(known, p.id)
			c.askForAnnouncement(p)
		}
		latest := c.announced.keepOnly(known)
		if maps.Equal(latest, stored) {
			continue
		}
		// The store reports a failure through Fault, and the next round tries again.
		if err := await(c.ctx, func() error { return storeAnnouncements(c.dir.store, latest) }); err == nil {
			stored = latest
		}
	}
}

func (c *Cluster) askForAnnouncement(p endpoint) {
	if _, current := c.announced.get(p.id); current || p.id == c.self.id {
		return
	}
	if conn, err := c.network.dial(c.ctx, forProbe, p.address, p.id); err == nil {
		_ = conn.Close()
	}
}

// storeAnnouncements does not use store.Set, which would wait for a full disk.
func storeAnnouncements(s *store, reads map[raft.ServerID]formats) error {
	b, err := json.Marshal(reads)
	if err != nil {
		return err
	}
	return s.write(func() error { return s.set([]byte(announcementsKey), b) })
}

// readBy returns the formats that a member reads, as far as this one knows.
func (c *Cluster) readBy(id raft.ServerID) formats {
	if id == c.self.id {
		return c.reads
	}
	reads, _ := c.announced.get(id)
	return reads
}

// requiredFormats returns what a member must read to be sent this member's log. It
// counts a raise that is stored but not yet applied, since newer records may follow it.
func (c *Cluster) requiredFormats() formats {
	return highest(c.fsm.formatsInUse(), c.dir.store.formatsInLog())
}

// checkReader returns an error if a member has announced that it cannot read this member's log.
// The handshake alone is not enough: a connection may be older than the latest raise.
func (c *Cluster) checkReader(id raft.ServerID) error {
	required := c.requiredFormats()
	if reads, current := c.announced.get(id); current && !reads.covers(required) {
		return errOtherTooOld(reads, required)
	}
	return nil
}

func errOtherTooOld(reads, required formats) error {
	return fmt.Errorf("%w: it reads up to %v, and the cluster uses %v: upgrade it", errRefused, reads, required)
}

// raiseFormats moves the cluster to the newest formats that every member reads. The
// caller holds the leadership lock, so that no member is admitted meanwhile.
func (c *Cluster) raiseFormats(t *Term) error {
	common := c.reads
	for _, s := range c.servers() {
		common = lowest(common, c.readBy(s.ID))
	}
	if common.Cluster < raisedFormat {
		return nil
	}
	// raisedFormat by itself gains nothing, and would prevent a return to the first release.
	inUse := c.fsm.formatsInUse()
	inUse.Cluster = max(inUse.Cluster, raisedFormat)
	if inUse.covers(common) {
		return nil
	}
	raised := highest(inUse, common)
	if err := waitApplied(c.raft.Apply(entry{kind: entryFormats, body: raised.encode()}.encode(), 0)); err != nil {
		return err
	}
	c.log.Info("every member reads newer formats, so the cluster now uses them", "cluster_format", raised.Cluster, "record_format", raised.Records)
	t.formatRaised.signal()
	return nil
}

// RecordFormat returns the newest format in which records may be committed. Every
// member reads it, dead ones included. It may rise during a Term, and never falls.
func (t *Term) RecordFormat() Format { return t.c.fsm.formatsInUse().Records }

// RecordFormatRaised returns a channel that receives when RecordFormat may have risen. It has one reader.
func (t *Term) RecordFormatRaised() <-chan struct{} { return t.formatRaised }

// RecordFormats returns the newest format of records that each member reads, by
// name, dead members included. It is 1 for a member that has announced none.
func (c *Cluster) RecordFormats() map[string]Format {
	byName := map[string]Format{}
	for _, s := range c.servers() {
		byName[endpointOf(s).name] = c.readBy(s.ID).Records
	}
	return byName
}

// checkRecordFormat returns an error that names the members that cannot read records of a format.
func (c *Cluster) checkRecordFormat(needed Format) error {
	if needed <= c.fsm.formatsInUse().Records {
		return nil
	}
	var tooOld []string
	for name, reads := range c.RecordFormats() {
		if reads < needed {
			tooOld = append(tooOld, name)
		}
	}
	if len(tooOld) == 0 {
		return fmt.Errorf("it has record format %d, which the cluster is about to use: try again", needed)
	}
	slices.Sort(tooOld)
	return fmt.Errorf("it has record format %d: upgrade %s first", needed, strings.Join(tooOld, ", "))
}
