package cluster

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/hashicorp/raft"
)

// A member with an empty directory joins a cluster if it can find one, and forms one only if it is told to.
// Such a member may have been rebuilt, so it listens first:
// a cluster that has its address among the members calls that many times a second.

// foundersOf returns the members that must all be empty before one of them forms a cluster, in order.
func foundersOf(cfg Config) []netip.AddrPort {
	if cfg.Expect == 0 {
		return nil
	}
	founders := append(slices.Clone(cfg.Join), cfg.Address)
	slices.SortFunc(founders, netip.AddrPort.Compare)
	return slices.Compact(founders)
}

// findCluster returns once this member belongs to a cluster. It reports false if the member closes first.
func (c *Cluster) findCluster() bool {
	listenUntil := time.Now().Add(c.timers.listen)
	for c.network.handshaker.identity().Cluster == "" {
		var err error
		switch {
		case len(c.network.handshaker.founders) > 0:
			err = c.formWithOthers(time.Now().After(listenUntil))
		case len(c.joinAddresses) > 0:
			err = c.probe(c.joinAddresses)
		case time.Now().After(listenUntil):
			err = c.form()
		}
		c.setJoinError(err)
		if c.network.handshaker.identity().Cluster == "" && !sleep(c.ctx, rejoinInterval/5) {
			return false
		}
	}
	return true
}

// formWithOthers joins the cluster of any founder that has one. If all are empty, the
// one with the lowest address that is no witness forms the cluster, and the others then find that.
func (c *Cluster) formWithOthers(hasListened bool) error {
	founders := c.network.handshaker.founders
	witnesses := map[netip.AddrPort]bool{c.self.address: c.witness}
	var waitingFor error
	for address, err := range c.probeEach(c.joinAddresses) {
		empty, isEmpty := errors.AsType[notJoinedError](err)
		switch {
		case err == nil:
			return nil
		case !isEmpty:
			waitingFor = err
		case !slices.Equal(empty.Founders, founders):
			waitingFor = fmt.Errorf("the member at %s has another --bootstrap-expect or --join", address)
		}
		witnesses[address] = empty.Witness
	}
	if waitingFor != nil {
		return fmt.Errorf("a new cluster needs all its %d members: %w", len(founders), waitingFor)
	}
	first := slices.IndexFunc(founders, func(address netip.AddrPort) bool { return !witnesses[address] })
	switch {
	case first < 0:
		return errors.New("every member is a witness")
	case founders[first] == c.self.address && hasListened:
		return c.form()
	}
	return nil
}

// form starts a new cluster of this member alone, unless it has just joined another.
func (c *Cluster) form() error {
	if err := c.network.handshaker.joinCluster(randomID(), founded); err != nil {
		return err
	}
	return c.finishForming()
}

// finishForming gives Raft its first configuration. The identity is written before it, so a crash in between is made good at the next start.
func (c *Cluster) finishForming() error {
	if c.network.handshaker.identity().Origin != founded || len(c.servers()) > 0 {
		return nil
	}
	c.log.Info("forming a new cluster")
	first := raft.Configuration{Servers: []raft.Server{c.self.server()}}
	if err := await(c.ctx, func() error { return c.raft.BootstrapCluster(first).Error() }); err != nil {
		return fmt.Errorf("forming a cluster: %w", err)
	}
	c.triggerHeartbeat()
	return nil
}

// heardOtherCluster takes a Hello from a cluster that has our router ID and secret, and has this machine among its members.
func (c *Cluster) heardOtherCluster(h *hello) {
	id := c.network.handshaker.identity()
	isFounder := len(c.network.handshaker.founders) > 0
	switch {
	case h.Cluster == "":
	case id.Cluster == "" && (len(c.joinAddresses) == 0 || isFounder && h.holdsTerm()):
		c.setJoinError(c.network.handshaker.joinCluster(h.Cluster, joined))
	case id.Origin == founded && c.Alone() && h.holdsTerm():
		isNews := c.supersededBy.CompareAndSwap(nil, &h.Cluster)
		if isNews {
			close(c.superseded)
		}
	}
}

// Superseded is closed if this member has formed a cluster while it was cut off from the one that it belonged to,
// and now hears that one's leader. The caller should stop serving, and call Close, SetAside and Open.
func (c *Cluster) Superseded() <-chan struct{} { return c.superseded }

// SetAside moves the data of a superseded member into a folder of its directory, and returns that folder.
// The directory then belongs to a new member of the other cluster. The member must be closed.
func (c *Cluster) SetAside() (folder string, err error) {
	other := c.supersededBy.Load()
	if other == nil {
		return "", errors.New("no other cluster has superseded this member's")
	}
	d, err := lockDir(c.dir.path)
	if err != nil {
		return "", fmt.Errorf("data directory %s: %w", c.dir.path, err)
	}
	defer func() { err = errors.Join(err, d.close()) }()
	id := c.network.handshaker.identity()
	folder = d.file("superseded-" + id.Cluster)
	if err := os.Mkdir(folder, 0o700); err != nil {
		return "", err
	}
	for _, name := range []string{snapshotDir, logFile, identityFile} {
		if err := os.Rename(d.file(name), filepath.Join(folder, name)); err != nil {
			return "", err
		}
	}
	id.Cluster = *other
	id.Member = raft.ServerID(randomID())
	id.Origin = joined
	return folder, d.create(id, nil)
}

// Provisional reports whether this member has formed a cluster that nobody has joined. Such a one may yet be superseded.
func (c *Cluster) Provisional() bool {
	return c.network.handshaker.identity().Origin == founded && c.Alone()
}
