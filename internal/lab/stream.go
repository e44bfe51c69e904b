package lab

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mspw/mspw/internal/pw"
)

// StreamInterval is the time between a Stream's frames, in each direction, unless Options has another.
const StreamInterval = time.Millisecond

// Stream is numbered frames flowing both ways between two customers.
type Stream struct {
	lab         *Lab
	flows       [2]*flow
	stopSending func()
}

// Tally counts what happened to a Stream's frames.
type Tally struct {
	Sent       int `json:"sent"`
	Lost       int `json:"lost"`
	Duplicated int `json:"duplicated"`
	// Misdelivered counts other streams' frames that arrived here, and this one's that arrived with the wrong tags or came back.
	Misdelivered int `json:"misdelivered"`
	// LongestGap is the longest time from sending a lost frame to sending one that arrived.
	LongestGap time.Duration `json:"longest_gap_ns"`
}

// Perfect reports whether each frame arrived once, and nothing else did.
func (t Tally) Perfect() bool { return t.Sent > 0 && t.Lost+t.Duplicated+t.Misdelivered == 0 }

func (t Tally) String() string {
	return fmt.Sprintf("%d sent, %d lost, %d duplicated, %d misdelivered, longest gap %v",
		t.Sent, t.Lost, t.Duplicated, t.Misdelivered, t.LongestGap.Round(100*time.Microsecond))
}

// flow is one direction of a Stream.
type flow struct {
	id       uint32
	reverse  uint32 // the ID of the flow in the other direction
	from, to *Customer
	out, in  *PacketSocket
	done     <-chan struct{} // closed when in has no reader any more

	mu           sync.Mutex
	sent         []time.Time
	arrivals     []int // how often each frame arrived
	newest       int   // the highest number that arrived, or -1
	misdelivered int
}

// A stream's frame holds streamMagic, the flow's ID and the frame's number, padded to Ethernet's minimum.
const (
	streamMagic   = 0x6D73707773747265
	streamPayload = 46
)

// Stream starts a stream. It does not wait for frames to arrive.
func (l *Lab) Stream(a, b *Customer) *Stream {
	l.t.Helper()
	s := &Stream{lab: l}
	atA := a.OpenSocket(CustomerInterface, ReceiveIncoming)
	atB := b.OpenSocket(CustomerInterface, ReceiveIncoming)
	for i, f := range []*flow{{from: a, to: b, out: atA, in: atB}, {from: b, to: a, out: atB, in: atA}} {
		l.streams++
		f.id = l.streams
		f.newest = -1
		s.flows[i] = f
	}
	for i, f := range s.flows {
		f.reverse = s.flows[1-i].id
		f.done = f.in.Each(f.receive)
	}
	s.stopSending = l.startSending(s.flows[:]...)
	l.t.Cleanup(s.stopSending)
	return s
}

// startSending sends a frame of each flow at every interval, until the function that it returns is called.
func (l *Lab) startSending(flows ...*flow) (stopSending func()) {
	stop := make(chan struct{})
	var sender sync.WaitGroup
	sender.Go(func() {
		ticker := time.NewTicker(l.options.StreamInterval)
		defer ticker.Stop()
		for {
			for _, f := range flows {
				f.send()
			}
			select {
			case <-ticker.C:
			case <-stop:
				return
			}
		}
	})
	return sync.OnceFunc(func() {
		close(stop)
		sender.Wait()
	})
}

func (c *Customer) tags() []pw.VLAN {
	if c.vlan == 0 {
		return nil
	}
	return []pw.VLAN{c.vlan}
}

func numbered(id, number uint32) []byte {
	payload := make([]byte, streamPayload)
	binary.BigEndian.PutUint64(payload, streamMagic)
	binary.BigEndian.PutUint32(payload[8:], id)
	binary.BigEndian.PutUint32(payload[12:], number)
	return payload
}

func (f *flow) send() {
	f.mu.Lock()
	number := len(f.sent)
	f.sent = append(f.sent, time.Now())
	f.arrivals = append(f.arrivals, 0)
	f.mu.Unlock()
	// The frame is unicast, so that a customer's bridge has to learn where the far end is.
	frame := Frame{Destination: f.to.mac(), Source: f.from.mac(), VLANs: f.from.tags(), Type: Experimental, Payload: numbered(f.id, uint32(number))}
	_, _ = f.out.Write(frame.Bytes()) // A frame that cannot be sent counts as lost.
}

func (f *flow) receive(b []byte) {
	frame := ParseFrame(b)
	if frame.Type != Experimental || len(frame.Payload) < streamPayload || binary.BigEndian.Uint64(frame.Payload) != streamMagic {
		return
	}
	id := binary.BigEndian.Uint32(frame.Payload[8:])
	ourFlow := id == f.id
	ourVLAN := slices.Equal(frame.VLANs, f.to.tags())
	number := int(binary.BigEndian.Uint32(frame.Payload[12:]))
	f.mu.Lock()
	defer f.mu.Unlock()
	switch {
	case ourFlow && ourVLAN && number < len(f.arrivals):
		f.arrivals[number]++
		f.newest = max(f.newest, number)
	case ourFlow || ourVLAN || id == f.reverse:
		f.misdelivered++
	}
}

func (f *flow) sentSoFar() int {
	f.mu.Lock()
	defer f.mu.Unlock()
	return len(f.sent)
}

// lastArrived reports whether the frame that was sent last has arrived.
func (f *flow) lastArrived() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.newest == len(f.sent)-1
}

// Flowing waits until fifty frames in a row, all sent after the call, have crossed in each direction.
func (s *Stream) Flowing() {
	s.lab.t.Helper()
	for _, f := range s.flows {
		s.lab.waitFlowing(f)
	}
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

// Stop ends the stream and returns its tally, over both directions.
func (s *Stream) Stop() Tally {
	s.lab.t.Helper()
	s.stopSending()
	s.lab.waitForLastFrames(s.flows[:]...)
	return s.lab.tally(s.flows[:]...)
}

// waitForLastFrames gives the frames that were sent last lossTimeout to arrive.
func (l *Lab) waitForLastFrames(flows ...*flow) {
	deadline := time.Now().Add(lossTimeout)
	for _, f := range flows {
		for !f.lastArrived() && time.Now().Before(deadline) {
			l.pause(StreamInterval)
		}
	}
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

func (f *flow) addTo(t *Tally) {
	f.mu.Lock()
	defer f.mu.Unlock()
	t.Sent += len(f.sent)
	t.Misdelivered += f.misdelivered
	gap := 0 // the first frame after the last that arrived
	for i, n := range f.arrivals {
		t.LongestGap = max(t.LongestGap, f.sent[i].Sub(f.sent[gap]))
		if n == 0 {
			t.Lost++
		} else {
			t.Duplicated += n - 1
			gap = i + 1
		}
	}
}

// CountStreamFrames starts to count the frames of any Stream that cross one of the host's interfaces, either way
// and under any labels. It shows which path the frames take. The function that it returns gives the count so far.
func (h *Host) CountStreamFrames(name string) (count func() int) {
	h.lab.t.Helper()
	magic := binary.BigEndian.AppendUint64(nil, streamMagic)
	var seen atomic.Int64
	socket := h.OpenSocket(name, ReceiveBothWays)
	socket.Each(func(frame []byte) {
		if bytes.Contains(frame, magic) {
			seen.Add(1)
		}
	})
	return func() int {
		h.lab.Wait("the counter to catch up", socket.Drained)
		return int(seen.Load())
	}
}

// Blocked returns an error unless no frame crosses between two customers, in either direction.
func (l *Lab) Blocked(a, b *Customer) error {
	l.t.Helper()
	s := l.Stream(a, b)
	l.pause(20 * l.options.StreamInterval)
	t := s.Stop()
	if t.Lost != t.Sent || t.Misdelivered != 0 {
		return fmt.Errorf("frames cross between %s and %s: %v", a.Name, b.Name, t)
	}
	return nil
}
