package cluster

import (
	"encoding/binary"
	"io"
	"net"
	"slices"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"
)

// transport is Raft's network transport, plus leases, staggered elections and
// quick recovery of a follower that returns. Until Cluster.started is closed,
// it must not use Cluster.raft.
type transport struct {
	*raft.NetworkTransport
	c       *Cluster
	inbound chan raft.RPC
	leader  atomic.Pointer[raft.ServerID] // the sender of the latest append
	pause   atomic.Pointer[appendPause]   // nil unless a follower's address is changing
}

var _ raft.WithPreVote = (*transport)(nil) // otherwise Raft would silently turn pre-votes off

// poolSize is a connection each for heartbeats and appends.
const poolSize = 2

func newTransport(c *Cluster) *transport {
	return &transport{c: c, inbound: make(chan raft.RPC), NetworkTransport: raft.NewNetworkTransportWithConfig(&raft.NetworkTransportConfig{
		Stream:                  raftStreams{c.network.listeners[forRaft], c.network},
		Logger:                  raftLogger(c.log),
		MaxPool:                 poolSize,
		MaxRPCsInFlight:         1, // turns off Raft's pipeline, which sends a backlog at only one batch per CommitTimeout
		Timeout:                 2 * c.timers.stall,
		MsgpackUseNewTimeFormat: true,
	})}
}

// raftStreams dials the targets that transport.target makes.
type raftStreams struct {
	net.Listener
	network *network
}

func (s raftStreams) Dial(target raft.ServerAddress, _ time.Duration) (net.Conn, error) {
	p := parseEndpoint(string(target))
	return s.network.dial(s.network.ctx, forRaft, p.address, p.id)
}

// target names the member as well as its address, so that no other can answer
// for it, and follows a member that has moved even while there is no leader.
func (t *transport) target(id raft.ServerID, address raft.ServerAddress) raft.ServerAddress {
	<-t.c.started
	return raft.ServerAddress(t.c.gossip.locate(endpointOf(raft.Server{ID: id, Address: address})).String())
}

func (t *transport) LocalAddr() raft.ServerAddress { return t.c.self.server().Address }

func (t *transport) Consumer() <-chan raft.RPC { return t.inbound }

// AppendEntries retries every append but a heartbeat. After failures, Raft
// backs off for up to ten seconds, which would leave a returning member stale.
func (t *transport) AppendEntries(id raft.ServerID, address raft.ServerAddress, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	heartbeat := req.PrevLogEntry == 0 && len(req.Entries) == 0
	for {
		if !heartbeat {
			if err := t.waitOutPause(id); err != nil {
				return err
			}
		}
		err := t.appendOnce(id, t.target(id, address), *req, resp)
		if err == nil || heartbeat {
			return err
		}
		if !sleep(t.c.ctx, t.c.timers.election/5) {
			return err
		}
		if !t.c.leads(req.Term) {
			return err
		}
		if !slices.ContainsFunc(t.c.servers(), func(s raft.Server) bool { return s.ID == id && s.Address == address }) {
			return err
		}
	}
}

func (t *transport) appendOnce(id raft.ServerID, target raft.ServerAddress, req raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	// Raft sends heartbeats while its disk hangs, and so would never be replaced.
	if t.c.dir.store.stalled(t.c.timers.stall) {
		return errStalled
	}
	if err := t.c.checkReader(id); err != nil {
		return err
	}
	a := ack{claim: t.c.leases.currentClaim(req.Term), sent: time.Now()}
	// Raft ignores the deprecated Leader field when the header has an address. So it carries
	// the claim and the current commit index: the index in a retried request may be old.
	extra := binary.BigEndian.AppendUint64(nil, a.claim.Serial)
	req.Leader = binary.BigEndian.AppendUint64(extra, t.c.raft.CommitIndex()) //nolint:staticcheck // see above
	if err := t.NetworkTransport.AppendEntries(id, target, &req, resp); err != nil {
		return err
	}
	if resp.Success {
		a.match = req.PrevLogEntry + uint64(len(req.Entries))
		t.c.leases.recordAck(id, a)
	}
	return nil
}

// inspectAppend reads the claim and the commit index that appendOnce added.
func (t *transport) inspectAppend(req *raft.AppendEntriesRequest) {
	t.leader.Store(new(raft.ServerID(req.ID)))
	extra := req.Leader //nolint:staticcheck // see appendOnce
	if len(extra) != 16 {
		return
	}
	t.c.leases.acceptClaim(claim{req.Term, binary.BigEndian.Uint64(extra)}, raft.ServerID(req.ID))
	if req.Term >= t.c.raft.CurrentTerm() {
		t.c.fsm.setCatchUpTarget(req.Term, binary.BigEndian.Uint64(extra[8:]))
	}
}

func (t *transport) SetHeartbeatHandler(handle func(raft.RPC)) {
	t.NetworkTransport.SetHeartbeatHandler(func(rpc raft.RPC) {
		if t.c.dir.store.stalled(t.c.timers.stall) {
			rpc.Respond(&raft.AppendEntriesResponse{}, errStalled)
			return
		}
		if req, ok := rpc.Command.(*raft.AppendEntriesRequest); ok {
			t.inspectAppend(req)
		}
		handle(rpc)
	})
}

// relay passes every other request to Raft.
func (t *transport) relay() {
	for {
		var rpc raft.RPC
		select {
		case rpc = <-t.NetworkTransport.Consumer():
		case <-t.c.ctx.Done():
			return
		}
		switch req := rpc.Command.(type) {
		case *raft.AppendEntriesRequest:
			t.inspectAppend(req)
		case *raft.RequestVoteRequest:
			rpc.RespChan = t.delayVote(raft.ServerID(req.ID), rpc.RespChan)
		}
		select {
		case t.inbound <- rpc:
		case <-t.c.ctx.Done():
			return
		}
	}
}

// delayVote returns a channel that forwards a response to out. A granted vote first waits out the lease.
func (t *transport) delayVote(candidate raft.ServerID, out chan<- raft.RPCResponse) chan<- raft.RPCResponse {
	in := make(chan raft.RPCResponse, 1)
	go func() {
		select {
		case r := <-in:
			if vote, ok := r.Response.(*raft.RequestVoteResponse); ok && vote.Granted {
				if err := t.c.waitOutLease(candidate); err != nil {
					return
				}
			}
			out <- r
		case <-t.c.ctx.Done():
		}
	}()
	return in
}

// RequestVote waits out the lease first. Raft counts a candidate's own vote at
// once, so the only way to delay that vote is to delay asking for the others.
func (t *transport) RequestVote(id raft.ServerID, address raft.ServerAddress, req *raft.RequestVoteRequest, resp *raft.RequestVoteResponse) error {
	t.c.helloDue.signal() // The new term stops a leader that is cut off, and keeps other voters from standing too.
	err := t.c.waitOutLease(t.c.self.id)
	if err != nil {
		return err
	}
	for range poolSize + 1 { // pooled connections may date from before the voter's restart
		if err = t.NetworkTransport.RequestVote(id, t.target(id, address), req, resp); err == nil {
			break
		}
	}
	return err
}

func (t *transport) InstallSnapshot(id raft.ServerID, address raft.ServerAddress, req *raft.InstallSnapshotRequest, resp *raft.InstallSnapshotResponse, data io.Reader) error {
	if err := t.c.checkReader(id); err != nil {
		return err
	}
	return t.NetworkTransport.InstallSnapshot(id, t.target(id, address), req, resp, data)
}

func (t *transport) TimeoutNow(id raft.ServerID, address raft.ServerAddress, req *raft.TimeoutNowRequest, resp *raft.TimeoutNowResponse) error {
	return t.NetworkTransport.TimeoutNow(id, t.target(id, address), req, resp)
}
