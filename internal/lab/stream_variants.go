package lab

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

	stopSending := l.startSending(f)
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
	s.flow.out.Close()
	s.lab.waitForLastFrames(s.flow)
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

// StopAtOnce is Stop for a stream whose losses do not matter. It does not wait for the
// last frames, which takes a second if no pseudowire carries them.
func (s *Stream) StopAtOnce() Tally {
	s.lab.t.Helper()
	s.stopSending()
	return s.lab.tally(s.flows[:]...)
}
