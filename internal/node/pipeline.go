package node

import (
	"context"
	"slices"
	"time"

	"github.com/mspw/mspw/cluster"
	"github.com/mspw/mspw/internal/ldp/speaker"
	"github.com/mspw/mspw/internal/segment"
)

const (
	// Two batches may be under way, one being installed while the next is committed.
	// What arrives meanwhile gathers, so batches grow with the load.
	usualInFlight = 2
	// A batch that is full goes regardless, which keeps the work within the caches.
	fullBatch   = 4096
	maxInFlight = 16
	// maxGather is the longest that waiting input puts a commit off.
	maxGather = 20 * time.Millisecond
	// maxBacklog is how many messages may wait for the disk before peers are no longer read.
	maxBacklog = 1 << 18
)

// commit is a batch on its way through Raft and into the kernel.
type commit struct {
	batch *segment.Batch
	wait  func() error
	done  chan struct{} // closed once it is through; may be nil
}

type pipeline struct {
	committing, finished chan commit
	inFlight             int
	advanced             segment.Time
	next                 chan struct{} // the next commit's done, if anyone waits for it
	lastEdit             chan struct{} // the done of the last commit that changed the provisioning
	throttled            []speaker.Event
	changes              []cluster.Change
}

func newPipeline() pipeline {
	return pipeline{committing: make(chan commit, maxInFlight), finished: make(chan commit, maxInFlight)}
}

// barrier returns a channel that is closed once all that has been done so far is committed and installed.
func (p *pipeline) barrier() chan struct{} {
	if p.next == nil {
		p.next = make(chan struct{})
	}
	return p.next
}

// advance does the work that can wait: it starts a commit, and notices changes of state.
func (l *leader) advance() {
	if l.pe.Rushing() && l.next == nil {
		return
	}
	full := l.pe.Gathered() >= fullBatch && l.pe.Backlog() > 0 && l.inFlight < maxInFlight
	if !full && len(l.speaker.Events()) > 0 && l.pe.Now < l.advanced+maxGather {
		return
	}
	l.advanced = l.pe.Now
	if full || l.inFlight < usualInFlight && (l.pe.Dirty() || l.next != nil) {
		l.commit()
	}
	l.observe()
}

func (l *leader) commit() {
	batch := l.pe.TakeBatch()
	changes := slices.Grow(l.changes[:0], len(batch.Records))
	for _, r := range batch.Records {
		changes = append(changes, cluster.Change{Key: cluster.Key{Table: cluster.Table(r.Table), ID: uint64(r.ID)}, Value: r.Value})
	}
	l.committing <- commit{batch, l.term.Commit(changes), l.next}
	l.inFlight, l.next = l.inFlight+1, nil
	if cap(changes) <= 4*fullBatch {
		l.changes = changes
	}
}

func (l *leader) observe() {
	l.events.publish(l.pe.Observe()...)
	l.publish()
}

// install puts each batch into the kernel once Raft has it.
func (l *leader) install(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case c := <-l.committing:
			if c.wait() != nil {
				return // the term is over, and the next starts from the records
			}
			l.apply(&c.batch.Forwarding)
			l.finished <- c
		}
	}
}

// finish lets the messages go that waited for a batch.
func (l *leader) finish(c commit) {
	l.inFlight--
	l.pe.SetFailed(l.plane.State().Failed)
	l.pe.Done(c.batch)
	if c.done != nil {
		l.flush()
		l.observe()
		close(c.done)
	}
	if l.pe.Backlog() < maxBacklog {
		for _, event := range l.throttled {
			event.Done()
		}
		l.throttled = nil
	}
}
