package e2e

import (
	"errors"
	"fmt"
	"testing"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/lab/inspect"
	"github.com/mspw/mspw/internal/ldp"
	"github.com/mspw/mspw/internal/ldp/ldptest"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// tightMemory stops a daemon from taking more memory than it needs, since spare memory could hide a leak.
const tightMemory = "env GOGC=50 prlimit --data=1000000000"

// besideABadPeer is a line whose first S-PE has a scripted peer and little memory to spare.
type besideABadPeer struct {
	*lab.Network
	t     *testing.T
	s1    *lab.PE
	id    pw.RouterID
	peer  *ldptest.Peer
	added int
}

func newBadPeer(t *testing.T, spareMiB int) *besideABadPeer {
	t.Helper()
	n := newLab(t).Line(lab.Direct)
	n.S[0].Wrap(tightMemory)
	n.Up()
	b := &besideABadPeer{Network: n, t: t, s1: n.S[0], id: lab.ID(9)}
	b.peer = scriptedPeer(t, n.Lab, b.s1, b.id)
	inspect.CapMemory(b.s1, spareMiB<<20)
	return b
}

func (b *besideABadPeer) open() *ldptest.Conn {
	b.t.Helper()
	conn, err := b.peer.Open()
	b.Must(err)
	return conn
}

// othersAreServed signals one more pseudowire through the S-PE, and checks that no good session was reset.
func (b *besideABadPeer) othersAreServed() {
	b.t.Helper()
	b.added++
	name := fmt.Sprint("pw", b.added)
	b.Add(name, "--id", b.added, "--vlan", b.added)
	b.WaitUp(name)
	for _, good := range []*lab.PE{b.U1, b.S[1]} {
		equal(b.t, "flaps of "+good.Name, b.s1.Peer(good.ID).Session.Flaps, 0)
	}
}

func (b *besideABadPeer) waitForgotten() {
	b.t.Helper()
	b.s1.WaitPeer(b.id, "forgotten", func(p report.Peer) bool { return p.State == report.Down && p.Retained == 0 })
}

func mappings(i int, m *pw.Message) {
	*m = ldptest.Mapping(pw.ID(i+1), pw.MinLabel+pw.Label(i)%1000000)
}

func TestPeerFloodsMappings(t *testing.T) {
	const flood = 1000000 // if they were all kept, they would not fit under the cap
	b := newBadPeer(t, 256)
	conn := b.open()
	refused := make(chan int, 1)
	go func() {
		releases := 0
		_ = conn.Each(func(m *pw.Message) bool { // an error shows in the count
			if m.Kind != pw.KindRelease || m.Code != pw.NoResources {
				return true
			}
			releases++
			return m.FEC.ID != flood
		})
		refused <- releases
	}()
	sent := make(chan error, 1)
	go func() { sent <- conn.SendEach(flood, mappings) }()
	b.othersAreServed()
	b.Must(<-sent)

	releases, retained := <-refused, b.s1.Peer(b.id).Retained
	if retained < 100000 || releases == 0 || retained+releases != flood {
		t.Errorf("of %d Mappings, %d were retained and %d refused", flood, retained, releases)
	}
	b.othersAreServed()
	conn.Close()
	b.waitForgotten()
}

func TestPeerStopsReading(t *testing.T) {
	b := newBadPeer(t, 768) // 192 MiB may wait for a peer, and the collector needs room too
	conn := b.open()
	// Each Withdraw is answered with a Release that the peer never reads. Together they would not fit under the cap.
	sent := make(chan error, 1)
	go func() {
		sent <- conn.SendEach(50000000, func(i int, m *pw.Message) {
			mappings(i, m)
			m.Kind = pw.KindWithdraw
		})
	}()
	b.othersAreServed()
	if <-sent == nil {
		t.Error("the daemon took all the Withdraws")
	}
	b.othersAreServed()
	conn.Close()
	b.waitForgotten()
}

func TestPeerTricklesAndFlaps(t *testing.T) {
	b := newBadPeer(t, 256)
	conn := b.open()
	conn.Mute()
	pdu := ldptest.PDU(b.id, ldptest.Message(ldp.TypeMapping, 1,
		ldptest.TLV(0x0100, ldptest.Hex("80 8005 08 00000000 0000002a 0104 05dc")), ldptest.TLV(0x0200, ldptest.Hex("00000064"))))
	for i := range pdu {
		b.Must(conn.SendRaw(pdu[i : i+1]))
		if i%16 == 0 {
			b.othersAreServed()
		}
	}
	b.s1.WaitPeer(b.id, "heard", func(p report.Peer) bool { return p.Retained == 1 })

	descriptors := inspect.Descriptors(b.s1)
	for range 30 {
		conn.Close()
		b.waitForgotten()
		conn = b.open()
		b.Must(conn.SendEach(20000, mappings))
		b.s1.WaitPeer(b.id, "heard", func(p report.Peer) bool { return p.Retained == 20000 })
	}
	b.othersAreServed()
	b.Wait("the old connections to be closed", func() error {
		if inspect.Descriptors(b.s1) > descriptors {
			return errors.New("the daemon has more descriptors than before")
		}
		return nil
	})
}

func TestRunningOutOfLabels(t *testing.T) {
	n := newLab(t).Line(lab.Direct)
	s1 := n.S[0]
	s1.Flags = []string{"--labels", "20000-20003"}
	n.Up()
	for i, name := range []string{"first", "second"} {
		n.Add(name, "--id", i+1, "--vlan", i+1)
		n.WaitUp(name)
	}
	n.Add("third", "--id 3 --vlan 3")
	refusedAt(t, n.U2, "third", s1, "label")

	// The third gets the first's labels, while the first's customer is still sending.
	first, second := n.Stream(n.CE1.VLAN(1), n.CE2.VLAN(1)), n.Stream(n.CE1.VLAN(2), n.CE2.VLAN(2))
	n.U2.Run("pw delete first")
	n.WaitUp("third")
	n.Stream(n.CE1.VLAN(3), n.CE2.VLAN(3)).Flowing()
	equal(t, "the first's misdelivered frames", first.Stop().Misdelivered, 0)
	if tally := second.Stop(); !tally.Perfect() {
		t.Errorf("the second: %v", tally)
	}
	n.U1.Run("pw delete first")
	waitAgreed(n, 2)
}
