package e2e

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

const (
	manyPseudowires = 10_000
	circuitsPerPort = 4000
)

// largeNetwork is a network with enough customer ports for many pseudowires.
type largeNetwork struct {
	*lab.Network
	ports [2][]*lab.Customer
}

func newLargeNetwork(n *lab.Network) *largeNetwork {
	c := &largeNetwork{Network: n}
	for end, u := range []*lab.PE{n.U1, n.U2} {
		for i := range manyPseudowires/circuitsPerPort + 1 {
			c.ports[end] = append(c.ports[end], n.Customer(fmt.Sprintf("%s-port%d", u.Name, i), u))
		}
	}
	for _, pe := range n.PEs() {
		pe.Flags = []string{"--labels", wholeSpace}
	}
	return c
}

// circuit returns one end of the i-th pseudowire.
func (c *largeNetwork) circuit(end, i int) (*lab.Customer, pw.VLAN) {
	return c.ports[end][i/circuitsPerPort], pw.VLAN(i%circuitsPerPort + 1)
}

// place runs mspw apply on both U-PEs at once, and returns the time until both report every pseudowire up.
func (c *largeNetwork) place(n int, keys string) time.Duration {
	ends := []*lab.PE{c.U1, c.U2}
	var files [2]string
	for end, u := range ends {
		var text strings.Builder
		text.WriteString("pseudowires:\n")
		for i := range n {
			port, vlan := c.circuit(end, i)
			fmt.Fprintf(&text, "  - {name: p%d, interface: %s, vlan: %d, remote: %v, id: %[1]d%[5]s}\n", i+1, port.Name, vlan, c.Far(u).ID, keys)
		}
		files[end] = c.File(u.Name+".yaml", text.String())
	}
	var applying sync.WaitGroup
	var results [2]lab.Result
	start := time.Now()
	for end, u := range ends {
		applying.Go(func() { results[end] = u.Try("apply -f", files[end]) })
	}
	applying.Wait()
	for _, u := range ends {
		// Lab.Wait backs off, which would be measured too.
		for u.Status().Pseudowires.Up < n {
			time.Sleep(5 * time.Millisecond)
			if time.Since(start) > lab.Patience {
				c.Must(fmt.Errorf("%s has %+v after %+v", u.Name, u.Status().Pseudowires, results))
			}
		}
	}
	return time.Since(start)
}

// BenchmarkPlacement places many ms-pw pseudowires over two S-PEs.
func BenchmarkPlacement(b *testing.B) {
	f := figures{}
	for b.Loop() {
		inLabs(b, 5, func(_ *scope, l *lab.Lab) {
			c := newLargeNetwork(l.Line(lab.Direct))
			c.Up()
			f.add("ms", milliseconds(c.place(manyPseudowires, "")))
		})
	}
	f.report(b)
}

// BenchmarkMassFailover silences the S-PE that many protected pseudowires cross, and then that of only one.
func BenchmarkMassFailover(b *testing.B) {
	f := figures{}
	for b.Loop() {
		for _, n := range []int{1, manyPseudowires} {
			inLabs(b, 5, func(_ *scope, l *lab.Lab) {
				c := newLargeNetwork(l.TwoAS(lab.Direct))
				f.add(fmt.Sprint(n, "-pseudowires-ms"), milliseconds(c.failOver(n)))
			})
		}
	}
	f.report(b)
}

// failOver returns the longest outage among the first, middle and last of n pseudowires, in either direction.
func (c *largeNetwork) failOver(n int) (longest time.Duration) {
	a1, a2, b1, b2 := c.S[0], c.S[1], c.S[2], c.S[3]
	c.Up()
	for _, cross := range [][2]*lab.PE{{a1, b2}, {b2, a1}, {a2, b1}, {b1, a2}} {
		cross[0].Run("peer delete", cross[1].ID)
	}
	// With the other border routers unreachable at first, every primary crosses a1 and b1.
	c.U1.Run("peer delete", a2.ID)
	c.U2.Run("peer delete", b2.ID)
	c.place(n, ", backup: disjoint")
	c.U1.AddPeer(a2)
	c.U2.AddPeer(b2)
	c.Wait("every backup, and nothing else", func() error {
		for _, pe := range c.S {
			if count := pe.Status().Switched; count.Up != n || count.Total != n {
				return fmt.Errorf("%s switches %+v", pe.Name, count)
			}
		}
		return nil
	})
	c.WaitProtected(fmt.Sprint("p", n))
	daemonOf(c.Lab, c.PEs()...).waitIdle()
	for _, pe := range c.PEs() {
		peers, err := pe.API.Peers(context.Background(), report.Filter{})
		c.Must(err)
		for _, peer := range peers {
			pe.Run("peer set", peer.Address, "--bfd 10ms")
		}
	}
	c.WaitPeers()
	c.Wait("every path to be watched by BFD", func() error {
		for _, pe := range []*lab.PE{c.U1, c.U2} {
			for _, path := range pe.Pseudowire(fmt.Sprint("p", n)).Paths {
				if path.DetectionMS != 30 {
					return fmt.Errorf("%s has a path with %+v", pe.Name, path.Watch)
				}
			}
		}
		return nil
	})
	time.Sleep(time.Second) // The PEs then save what they have learnt.

	var streams []*lab.Stream
	for _, i := range []int{0, n / 2, n - 1}[:min(n, 3)] {
		west, vlan := c.circuit(0, i)
		east, _ := c.circuit(1, i)
		streams = append(streams, c.Stream(west.VLAN(vlan), east.VLAN(vlan)))
		streams[len(streams)-1].Flowing()
		if active, _ := c.WaitProtected(fmt.Sprint("p", i+1)); active.Hops[0] != a1.ID || active.Hops[1] != b1.ID {
			c.Must(fmt.Errorf("pseudowire %d has moved to %v by itself", i+1, active.Hops))
		}
	}
	a1.Isolate()
	a1.Freeze() // or it would compete for this machine's cores
	for _, stream := range streams {
		stream.Flowing()
	}
	time.Sleep(3 * time.Second) // the search for new backups may lose frames too
	for _, stream := range streams {
		longest = max(longest, stream.Stop().LongestGap)
	}
	return longest
}
