package node

import (
	"context"
	"fmt"
	"iter"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mspw/mspw/cluster"
	"github.com/mspw/mspw/internal/bfd"
	"github.com/mspw/mspw/internal/ldp/speaker"
	"github.com/mspw/mspw/internal/loop"
	"github.com/mspw/mspw/internal/oam"
	"github.com/mspw/mspw/internal/pe"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/record"
	"github.com/mspw/mspw/internal/report"
	"github.com/mspw/mspw/internal/segment"
	"github.com/mspw/mspw/stitch"
)

// leader runs the PE for one term. One goroutine, the event loop, owns all of it.
type leader struct {
	*node
	term    *cluster.Term
	epoch   time.Time // The PE's time counts from here.
	pe      *pe.PE    // It is only read. Every input goes through loop.
	loop    *loop.Loop
	speaker *speaker.Speaker
	bfd     *bfd.Server

	reload         func()           // It ends the event loop, and has the PE loaded again in the same term.
	storedSettings *report.Settings // It is nil if the records have none.
	atRisk         atomic.Bool      // Another member could be serving.
	rival          rivalWatch

	calls      chan func()
	committing chan commit
	installed  chan struct{}
	stopped    chan struct{}
	counts     atomic.Pointer[report.Status] // A request reads these without waiting for the loop.

	// lastEdit is closed once the last change of provisioning is committed and installed. It is nil before the first.
	lastEdit <-chan struct{}

	sessions   map[pw.RouterID]*speaker.Session
	throttled  []speaker.Event // Their sessions are not read until the backlog has shrunk.
	peerStates map[pw.RouterID]report.Condition
	bfdPeers   []bfd.Peer // What BFD was last told.
	kernel     stitch.State

	// These decide which addresses we announce.
	own           *ownAddresses // It follows kernel.
	routedBy      gatewaySet
	linksOutdated bool // The peers have not been told of all in routedBy.

	inBand
}

// lead runs the PE until the term or ctx ends.
func (n *node) lead(ctx context.Context, event cluster.Event) error {
	ctx, stop := context.WithCancel(ctx)
	var wg sync.WaitGroup
	defer wg.Wait()
	defer stop()
	term := event.Term
	if isEmpty(event.Records) {
		// The kernel may still have the circuits of a lost data directory, which another member may be serving.
		n.replaceEntries(&pw.Forwarding{})
	}
	// The kernel is programmed already, so frames need not wait for the records to load.
	wg.Go(func() { n.holdLease(ctx, term) })

	for records := event.Records; ; records = n.cluster.Records() {
		if err := n.runPE(ctx, term, records); err != nil || ctx.Err() != nil {
			return err
		}
		// If the term goes on, the PE is to be loaded with new settings, from all that it has written.
		flush := term.Commit(nil)
		if flush() != nil {
			n.stoppedServing.Store(new(term.Err()))
			n.announceLeader(report.Condition{State: report.Down, Reason: term.Err().Error()})
			return nil
		}
	}
}

func isEmpty(records iter.Seq2[cluster.Key, []byte]) bool {
	for range records {
		return false
	}
	return true
}

// runPE loads the PE and runs it, until the term or ctx ends or the settings change.
func (n *node) runPE(ctx context.Context, term *cluster.Term, records iter.Seq2[cluster.Key, []byte]) error {
	ctx, stop := context.WithCancel(ctx)
	var wg sync.WaitGroup
	defer wg.Wait()
	defer stop()
	l := &leader{
		node:       n,
		term:       term,
		reload:     stop,
		epoch:      time.Now(),
		calls:      make(chan func()),
		committing: make(chan commit, loop.MaxInFlight),
		installed:  make(chan struct{}, loop.MaxInFlight),
		stopped:    make(chan struct{}),
		sessions:   map[pw.RouterID]*speaker.Session{},
		peerStates: map[pw.RouterID]report.Condition{},
		routedBy:   gatewaySet{},
	}
	err := l.chooseSettings(records)
	if err != nil {
		return err
	}
	l.bfd, err = bfd.Listen(bfd.Config{RouterID: n.RouterID, Log: n.Log})
	if err != nil {
		return err
	}
	defer l.bfd.Close()
	restartTime := time.Duration(n.settings.Load().GracefulRestart)
	restart := pw.Restart{Capable: restartTime > 0, Reconnect: restartTime, Recovery: restartTime}
	l.speaker, err = speaker.Listen(speaker.Config{RouterID: n.RouterID, Restart: restart, Log: n.Log, NextHops: n.plane.NextHops})
	if err != nil {
		return err
	}
	defer l.speaker.Close()
	defer n.plane.SetBFDFailures(nil)
	defer n.plane.SetEchoes(nil)
	l.vccv = bfd.NewVCCV(l.sendBFD, n.Log)
	if err := l.restore(records); err != nil {
		return err
	}
	if err := l.startOAM(ctx, &wg); err != nil {
		return err
	}
	wait := l.waitForOldLabels()
	wg.Go(func() { l.install(ctx, wait) })

	n.leader.Store(l)
	n.announceReady()
	n.announceLeader(report.Condition{State: report.Up})
	l.run(ctx)
	n.leader.Store(nil)
	close(l.stopped)
	return nil
}

func (n *node) announceLeader(c report.Condition) {
	n.events.publish(report.Event{Time: time.Now(), Kind: "cluster", Name: "leader", Condition: c})
}

func (n *node) peConfig() pe.Config {
	s := n.settings.Load()
	return pe.Config{
		Config: segment.Config{
			RouterID: n.RouterID, AS: s.AS, Labels: s.Labels, GracefulRestart: time.Duration(s.GracefulRestart),
			FirstLabel: s.Labels.Lo + rand.N(pw.Label(s.Labels.Size())), Seed: rand.Uint64(),
		},
		Transit:    s.Transit,
		PopLabels:  s.PopLabels,
		Interfaces: n.kernelState().Ports,
	}
}

// restore rebuilds the PE from the records, and only then prunes the kernel.
func (l *leader) restore(records iter.Seq2[cluster.Key, []byte]) (err error) {
	l.pe, err = pe.Load(l.peConfig(), changes(records))
	if err != nil {
		return fmt.Errorf("read the records: %w", err)
	}
	recorded, err := entries(pe.NewMirror(l.settings.Load().AS), records)
	if err != nil {
		return err
	}
	// Only a sole voter that has just started can find circuits that are newer than its records.
	var adopted []pw.Circuit
	if !l.caughtUp.Load() && l.cluster.OnlyVoter() {
		adopted = l.plane.Adopted()
	}
	l.own = l.ownAddresses(l.plane.State())
	l.loop = loop.Start(l.pe, &host{leader: l, recorded: recorded}, adopted)
	transmit := func(p oam.Packet) { _ = l.inject(p) } // A status that is lost is repeated.
	l.statics = oam.NewStatics(l.pe.Segments(), transmit, l.clock().Now)
	l.formatsChanged()
	l.peersChanged()
	l.loop.EndTurn(false)
	l.publishCounts()
	return nil
}

// run is the event loop. Each turn takes one event.
func (l *leader) run(ctx context.Context) {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-l.term.Done():
			return
		case event := <-l.speaker.Events():
			l.receive(event)
		case <-l.bfd.Changed():
			l.reachabilityChanged()
		case <-l.vccv.Changed():
			l.loop.Step(pe.VCCVVerdicts(l.vccv.TakeVerdicts()))
		case <-l.plane.Changed():
			l.kernelChanged()
		case <-l.term.RecordFormatRaised():
			l.formatsChanged()
			l.storeSettings()
		case <-l.watchdog:
			l.FeedWatchdog()
		case <-l.installed:
			l.loop.Step(pe.RefusedEntries(l.plane.State().Failed))
			l.loop.Installed()
			l.endThrottling()
		case call := <-l.calls:
			call()
		case <-timer.C:
			l.loop.Step(pe.Tick{})
			l.receiveInBand(l.statics.Tick(l.clock().Now))
		}
		l.loop.EndTurn(len(l.speaker.Events()) > 0)
		if l.linksOutdated {
			l.announceAllLinks()
		}
		deadline := min(l.pe.Deadline(), l.statics.Deadline())
		timer.Reset(min(deadline-l.clock().Now, time.Hour))
	}
}

// formatsChanged tells the PE which formats of records the members read.
func (l *leader) formatsChanged() {
	formats := pe.Formats{Write: record.Format(l.term.RecordFormat()), Members: map[string]record.Format{}}
	for name, reads := range l.cluster.RecordFormats() {
		formats.Members[name] = record.Format(reads)
	}
	l.loop.Step(formats)
}

func (l *leader) publishCounts() { l.counts.Store(new(l.pe.Counts())) }
