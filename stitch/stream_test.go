package stitch

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// stream is numbered frames along one path. The sender does not wait for them to arrive.
type stream struct {
	name     string
	from, to *wire
	frame    func(payload []byte) []byte
	check    func(frame []byte) error // may be nil

	received atomic.Uint32 // how many have arrived
	latest   atomic.Uint32 // the number of the last one
	err      error
}

// traffic is streams that are sent together.
type traffic struct {
	rig     *rig
	streams []*stream
	sent    atomic.Uint32 // on each stream

	stopSending, stopReceiving atomic.Bool
	sender, receivers          sync.WaitGroup
	sendErr                    error
}

func (r *rig) startTraffic(streams ...*stream) *traffic {
	r.tb.Helper()
	t := &traffic{rig: r, streams: streams}
	for _, s := range streams {
		conn, err := s.to.file.SyscallConn()
		must(r.tb, err)
		// The socket must not be what drops frames, however long its reader is kept waiting.
		must(r.tb, conn.Control(func(fd uintptr) {
			must(r.tb, unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 64<<20))
		}))
		t.receivers.Go(func() { s.err = t.receive(s) })
	}
	t.sender.Go(func() { t.sendErr = t.send() })
	r.tb.Cleanup(t.halt)
	t.awaitMore()
	return t
}

func (t *traffic) send() error {
	// Frames stay in order only on one processor. The thread is never unlocked, so it ends with the goroutine.
	runtime.LockOSThread()
	var allowed, one unix.CPUSet
	if err := unix.SchedGetaffinity(0, &allowed); err != nil {
		return err
	}
	cpu := 0
	for !allowed.IsSet(cpu) {
		cpu++
	}
	one.Set(cpu)
	if err := unix.SchedSetaffinity(0, &one); err != nil {
		return err
	}
	for !t.stopSending.Load() {
		payload := slices.Concat(sample, word32(t.sent.Load()+1))
		for _, s := range t.streams {
			if _, err := s.from.file.Write(s.frame(payload)); err != nil {
				return err
			}
		}
		t.sent.Add(1)
		_ = unix.Nanosleep(&unix.Timespec{Nsec: 20_000}, nil) // time.Sleep would take a millisecond
	}
	return nil
}

func (t *traffic) receive(s *stream) (firstErr error) {
	for !t.stopReceiving.Load() {
		frame, err := s.to.receive(10 * time.Millisecond)
		if errors.Is(err, os.ErrDeadlineExceeded) {
			continue
		}
		if err != nil {
			return err
		}
		if s.check != nil && firstErr == nil {
			firstErr = s.check(frame)
		}
		s.received.Add(1)
		s.latest.Store(binary.BigEndian.Uint32(frame[len(frame)-4:]))
	}
	return firstErr
}

// awaitMore waits until each stream has carried a frame that was sent after the call.
func (t *traffic) awaitMore() {
	t.rig.tb.Helper()
	t.awaitNumber(t.sent.Load() + 2)
}

func (t *traffic) awaitNumber(number uint32) {
	t.rig.tb.Helper()
	for _, s := range t.streams {
		eventually(t.rig.tb, func() error {
			if latest := s.latest.Load(); latest < number {
				return fmt.Errorf("%s: the last frame to arrive is %d, want %d", s.name, latest, number)
			}
			return nil
		})
	}
}

func (t *traffic) halt() {
	t.stopSending.Store(true)
	t.sender.Wait()
	t.stopReceiving.Store(true)
	t.receivers.Wait()
}

// stop ends the traffic, and returns how many frames were lost on all streams together.
func (t *traffic) stop() (lost int) {
	tb := t.rig.tb
	tb.Helper()
	t.awaitMore()
	t.stopSending.Store(true)
	t.sender.Wait()
	must(tb, t.sendErr)
	t.awaitNumber(t.sent.Load())
	t.halt()
	for _, s := range t.streams {
		if s.err != nil {
			tb.Errorf("%s: %v", s.name, s.err)
		}
		tb.Logf("%s: %d of %d frames arrived", s.name, s.received.Load(), t.sent.Load())
		lost += int(t.sent.Load()) - int(s.received.Load())
	}
	return lost
}
