package node

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mspw/mspw/cluster"
	"github.com/mspw/mspw/internal/bfd"
	"github.com/mspw/mspw/internal/ldp/speaker"
	"github.com/mspw/mspw/internal/oam"
	"github.com/mspw/mspw/internal/pe"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
	"github.com/mspw/mspw/internal/segment"
	"github.com/mspw/mspw/stitch"
)

// leader runs the PE for one term. One goroutine, the loop, owns all of it.
type leader struct {
	*node
	term    *cluster.Term
	pe      *pe.PE
	epoch   time.Time
	speaker *speaker.Speaker
	bfd     *bfd.Server

	calls   chan func()
	stopped chan struct{}
	status  atomic.Pointer[report.Status]

	sessions   map[pw.RouterID]*speaker.Session
	peerStates map[pw.RouterID]report.Condition
	kernel     stitch.State
	pipeline
	inBand
}

// lead runs the PE until the term or ctx ends.
func (n *node) lead(ctx context.Context, event cluster.Event) error {
	ctx, stop := context.WithCancel(ctx)
	var wg sync.WaitGroup
	defer wg.Wait()
	defer stop()
	// The kernel is programmed already, so frames need not wait for the records to load.
	wg.Go(func() { n.holdLease(ctx, event.Term) })

	l := &leader{
		node: n, term: event.Term, epoch: time.Now(), calls: make(chan func()), stopped: make(chan struct{}),
		sessions: map[pw.RouterID]*speaker.Session{}, peerStates: map[pw.RouterID]report.Condition{}, pipeline: newPipeline(),
	}
	var err error
	if l.bfd, err = bfd.Listen(bfd.Config{RouterID: n.RouterID, Log: n.Log}); err != nil {
		return err
	}
	defer l.bfd.Close()
	restart := pw.Restart{Capable: n.GracefulRestart > 0, Reconnect: n.GracefulRestart, Recovery: n.GracefulRestart}
	if l.speaker, err = speaker.Listen(speaker.Config{RouterID: n.RouterID, Restart: restart, Log: n.Log}); err != nil {
		return err
	}
	defer l.speaker.Close()
	if err := l.restore(event); err != nil {
		return err
	}
	if err := l.startOAM(ctx, &wg); err != nil {
		return err
	}
	wg.Go(func() { l.install(ctx) })

	l.publish()
	n.leader.Store(l)
	n.announceReady()
	n.events.publish(report.Event{Time: time.Now(), Kind: "cluster", Name: "leader", Condition: report.Condition{State: report.Up}})
	l.loop(ctx)
	n.leader.Store(nil)
	close(l.stopped)
	if err := l.term.Err(); err != nil {
		n.events.publish(report.Event{Time: time.Now(), Kind: "cluster", Name: "leader", Condition: report.Condition{State: report.Down, Reason: err.Error()}})
	}
	return nil
}

func (n *node) peConfig() pe.Config {
	return pe.Config{
		Config: segment.Config{
			RouterID: n.RouterID, AS: n.AS, Labels: n.Labels, GracefulRestart: n.GracefulRestart,
			Seed: rand.Uint64(),
		},
		Transit: n.Transit, PopLabels: n.PopLabels, Interfaces: n.plane.State().Ports, Kernel: n.plane.NextHops,
	}
}

// restore rebuilds the PE from the records, and only then prunes the kernel.
func (l *leader) restore(event cluster.Event) (err error) {
	if l.pe, err = pe.Load(l.peConfig(), changes(event.Records)); err != nil {
		return fmt.Errorf("read the records: %w", err)
	}
	f, err := entries(pe.NewMirror(l.AS), event.Records)
	if err != nil {
		return err
	}
	l.setClock()
	var adopted []pw.Circuit
	if !l.caughtUp.Load() && l.cluster.Alone() { // otherwise the records are newer than what was found
		adopted = l.plane.Adopted()
	}
	l.pe.Start(adopted)
	l.statics = oam.NewStatics(l.pe.Table, func(p oam.Packet) { _ = l.inject(p) }) // what is lost is repeated
	f.Circuits = l.pe.TakeUrgent().Circuits.Circuits
	l.plane.SetTunnels(l.pe.Tunnels())
	l.installed(l.plane.Replace(f))
	l.pe.Drain = func() {
		l.flush()
		l.setClock()
	}
	l.peersChanged()
	l.events.publish(l.pe.Observe()...)
	return nil
}

func (l *leader) setClock() {
	l.pe.Wall = time.Now()
	l.pe.Now = l.pe.Wall.Sub(l.epoch)
}

func (l *leader) loop(ctx context.Context) {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-l.term.Done():
			return
		case event := <-l.speaker.Events():
			l.setClock()
			l.hear(event)
		case <-l.bfd.Changed():
			l.setClock()
			l.reachChanged()
		case <-l.plane.Changed():
			l.setClock()
			l.kernelChanged()
		case c := <-l.finished:
			l.setClock()
			l.finish(c)
		case call := <-l.calls:
			l.setClock()
			call()
		case <-timer.C:
			l.setClock()
			l.pe.Tick()
			l.statics.Tick()
		}
		l.flush()
		l.advance()
		timer.Reset(min(min(l.pe.Deadline(), l.statics.Deadline())-time.Since(l.epoch), time.Hour))
	}
}

// flush carries out the effects that wait for nothing.
func (l *leader) flush() {
	urgent := l.pe.TakeUrgent()
	l.apply(&urgent.Circuits)
	var session *speaker.Session
	var peer pw.RouterID
	for i := range urgent.Messages {
		m := &urgent.Messages[i]
		if m.Peer != peer {
			peer, session = m.Peer, l.sessions[m.Peer]
		}
		if m.FEC.Form == pw.Static {
			l.statics.Tell(m)
		} else if session != nil {
			session.Send(m)
		}
	}
	if len(urgent.Messages) > 0 {
		for _, session := range l.sessions {
			session.Flush()
		}
	}
}

// publish keeps the counts where a request can read them without waiting for the loop.
func (l *leader) publish() { l.status.Store(new(counts(l.pe))) }
