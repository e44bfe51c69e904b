package bfd

import (
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/pw"
)

const near, far pw.RouterID = 0x7F00BF01, 0x7F00BF02 // on the loopback interface

func TestNothingIsAllocatedWhileUp(t *testing.T) {
	var servers []*Server
	for id, peer := range map[pw.RouterID]pw.RouterID{near: far, far: near} {
		s, err := newServer(Config{RouterID: id})
		if err != nil {
			t.Fatal(err)
		}
		defer func() {
			go s.run()
			s.Close()
		}()
		s.SetPeers([]Peer{{Address: peer, Interval: time.Minute}})
		servers = append(servers, s)
	}
	ready, buf := []unix.EpollEvent{{Fd: int32(near)}, {Fd: int32(far)}}, make([]byte, 512)
	exchange := func() {
		for _, s := range servers {
			for _, p := range s.peers {
				p.sendNow = true
			}
			s.step(ready, buf)
		}
	}
	for range 100 {
		exchange()
	}
	if n := testing.AllocsPerRun(100, exchange); n != 0 || !servers[0].States()[servers[1].config.RouterID].Up {
		t.Errorf("%v allocations in the state %+v", n, servers[0].States())
	}
}

// BenchmarkDetection reports how long after a peer's end a 10 ms session fails.
func BenchmarkDetection(b *testing.B) {
	start := func(id, peer pw.RouterID) *Server {
		s, err := Listen(Config{RouterID: id})
		if err != nil {
			b.Fatal(err)
		}
		s.SetPeers([]Peer{{Address: peer, Interval: interval}})
		return s
	}
	s := start(near, far)
	defer s.Close()
	var total time.Duration
	for b.Loop() {
		peer := start(far, near)
		await(b, s, far, isUp)
		time.Sleep(5 * interval)
		peer.Close()
		closed := time.Now()
		await(b, s, far, hasFailed)
		total += time.Since(closed)
	}
	b.ReportMetric(total.Seconds()*1000/float64(b.N), "ms/detection")
}
