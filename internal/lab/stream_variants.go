package lab

import (
	"fmt"
	"slices"
	"sync"
	"time"
)

// OneWayStream is numbered frames from one customer to another that sends nothing.
// So no switch learns from it where the receiver is.
type OneWayStream struct {
	lab         *Lab
	flow        *flow
	stopSending func()
}

// OneWayStream starts a stream in one direction, with the MAC addresses that a Stream has. It does not wait for frames to arrive.
func (l *Lab) OneWayStream(from, to *Customer) *OneWayStream {
	l.t.Helper()
	l.streams++
	f := &flow{id: l.streams, from: from, to: to, newest: -1}
	f.out = from.OpenSocket(CustomerInterface, ReceiveNothing)
	f.in = to.OpenSocket(CustomerInterface, ReceiveIncoming)
	f.done = f.in.Each(f.receive)

	stop := make(chan struct{})
	var sender sync.WaitGroup
	sender.Go(func() {
		ticker := time.NewTicker(l.options.StreamInterval)
		defer ticker.Stop()
		for {
			f.send()
			select {
			case <-ticker.C:
			case <-stop:
				return
			}
		}
	})
	stopSending := sync.OnceFunc(func() {
		close(stop)
		sender.Wait()
		f.out.Close()
	})
	l.t.Cleanup(stopSending)
	return &OneWayStream{lab: l, flow: f, stopSending: stopSending}
}

// Flowing waits until fifty frames in a row, all sent after the call, have crossed.
func (s *OneWayStream) Flowing() {
	s.lab.t.Helper()
	s.lab.waitFlowing(s.flow)
}

// Stop ends the stream and returns its tally.
func (s *OneWayStream) Stop() Tally {
	s.lab.t.Helper()
	s.stopSending()
	deadline := time.Now().Add(lossTimeout)
	for !s.flow.lastArrived() && time.Now().Before(deadline) {
		s.lab.pause(StreamInterval)
	}
	return s.lab.tally(s.flow)
}

// AllFlowing is Flowing for several streams, in the time that one takes.
func (l *Lab) AllFlowing(streams ...*Stream) {
	l.t.Helper()
	var flows []*flow
	for _, s := range streams {
		flows = append(flows, s.flows[:]...)
	}
	l.waitFlowing(flows...)
}

// waitFlowing waits until fifty frames in a row, all sent after the call, have crossed in each flow.
func (l *Lab) waitFlowing(flows ...*flow) {
	l.t.Helper()
	const run = 50
	first := map[*flow]int{}
	for _, f := range flows {
		first[f] = f.sentSoFar()
	}
	for _, f := range flows {
		l.Wait(fmt.Sprintf("frames to flow from %s to %s", f.from.Name, f.to.Name), func() error {
			f.mu.Lock()
			defer f.mu.Unlock()
			start := f.newest + 1 - run
			if start < first[f] || slices.Contains(f.arrivals[start:f.newest+1], 0) {
				return fmt.Errorf("the last to arrive was number %d of %d", f.newest+1, len(f.sent))
			}
			return nil
		})
	}
}

// StopAtOnce is Stop for a stream whose losses do not matter. It does not wait for the
// last frames, which takes a second if no pseudowire carries them.
func (s *Stream) StopAtOnce() Tally {
	s.lab.t.Helper()
	s.stopSending()
	return s.lab.tally(s.flows[:]...)
}

// tally reads what is left of flows that no longer send, and counts their frames.
func (l *Lab) tally(flows ...*flow) (t Tally) {
	l.t.Helper()
	for _, f := range flows {
		l.Wait("the stream's reader to catch up", f.in.Drained)
		f.in.Close()
		<-f.done
		f.addTo(&t)
	}
	return t
}
