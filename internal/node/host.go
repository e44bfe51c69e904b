package node

import (
	"context"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"github.com/mspw/mspw/cluster"
	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/engine"
	"github.com/mspw/mspw/internal/ldp/speaker"
	"github.com/mspw/mspw/internal/loop"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// host carries out a leader's effects, on Raft, the data plane and the LDP sessions. It implements loop.Host.
type host struct {
	*leader
	recorded *pw.Forwarding   // The entries in the records, until ReplaceEntries has installed them.
	changes  []cluster.Change // This buffer is reused for each commit.
}

// commit is a batch on its way through Raft and into the kernel.
type commit struct {
	batch *engine.Batch
	wait  func() error
}

func (h *host) Now() engine.Clock { return h.clock() }

func (h *host) NextHops(target pw.RouterID) []netip.Addr { return h.nextHops(target) }

func (h *host) ReplaceEntries(circuits []pw.Circuit) {
	h.recorded.Circuits = circuits
	h.plane.SetTunnels(h.pe.Tunnels())
	h.replaceEntries(h.recorded)
	h.recorded = nil
}

func (h *host) ChangeCircuits(f *pw.Forwarding) { h.apply(f) }

// routeMoveTime is how long the peers' routes may go on leading to a dead leader whose
// kernel still has the router ID. Until they move, the answers to our probes go there.
const routeMoveTime = (addressLifetime + 2) * time.Second

func (h *host) SetEchoes(targets []pw.EchoTarget) {
	if !h.cluster.OnlyVoter() {
		for i := range targets {
			targets[i].Grace = routeMoveTime
		}
	}
	h.plane.SetEchoes(targets)
}

func (h *host) Send(messages []pw.Message) {
	var peer pw.RouterID
	var session *speaker.Session
	for i := range messages {
		m := &messages[i]
		if m.Peer != peer {
			peer = m.Peer
			session = h.sessions[peer]
		}
		if m.FEC.Form == pw.Static {
			h.statics.Send(m, h.clock().Now)
		} else if session != nil {
			session.Send(m)
		}
	}
	for _, session := range h.sessions {
		session.Flush()
	}
	h.logMessages("label message sent", messages)
}

// logMessages logs each message, if the log level is debug.
func (n *node) logMessages(what string, messages []pw.Message) {
	if !n.Log.Enabled(context.Background(), slog.LevelDebug) {
		return
	}
	for i := range messages {
		m := &messages[i]
		attrs := []any{"peer", m.Peer, "message", m.Notation()}
		if ms := m.MS(); ms != nil {
			// The notation does not say which ms-pw pseudowire, instance and path are meant.
			attrs = append(attrs, "source", ms.Source, "target", ms.Target, "id", ms.ID, "attempt", ms.Attempt, "instance", ms.Instance, "path", ms.Path)
		}
		n.Log.Debug(what, attrs...)
	}
}

func (h *host) Commit(batch *engine.Batch) {
	changes := slices.Grow(h.changes[:0], len(batch.Records))
	for _, r := range batch.Records {
		changes = append(changes, cluster.Change{Key: cluster.Key{Table: cluster.Table(r.Table), ID: uint64(r.ID)}, Value: r.Value})
	}
	wait := h.term.Commit(changes)
	h.committing <- commit{batch: batch, wait: wait}
	if cap(changes) <= 4*loop.FullBatch {
		h.changes = changes
	}
}

func (h *host) Observed(events []report.Event) {
	h.events.publish(events...)
	h.publishCounts()
}

const (
	// echoFailureTime is how long a neighbour's echo takes to fail with the default interval, and a little more.
	echoFailureTime = (pw.DetectMultiplier + 1) * config.DefaultEcho
	// smallRange is the number of labels up to which a random start is little protection from an overlap.
	smallRange = 4096
)

// waitForOldLabels returns how long a PE without peers installs nothing. It may have lost its disk a
// moment ago, and its neighbours then send with its old labels until their echoes have failed.
func (l *leader) waitForOldLabels() time.Duration {
	mayOverlap := l.plane.RanBefore() || l.settings.Load().Labels.Size() <= smallRange
	if len(l.pe.Peers()) > 0 || !mayOverlap {
		return 0
	}
	return echoFailureTime
}

// install puts each batch into the kernel once Raft has committed it, and none before the wait is over. It runs beside the loop.
func (l *leader) install(ctx context.Context, wait time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(wait):
	}
	for {
		select {
		case <-ctx.Done():
			return
		case c := <-l.committing:
			err := c.wait()
			if err != nil {
				return // The term is over, and the next one starts from the records.
			}
			l.apply(&c.batch.Forwarding)
			l.installed <- struct{}{}
		}
	}
}

func (l *leader) clock() engine.Clock {
	now := time.Now()
	return engine.Clock{Now: now.Sub(l.epoch), Wall: now}
}
