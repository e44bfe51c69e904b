package sim

import (
	"bytes"
	"container/heap"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/ldp"
	"github.com/mspw/mspw/internal/pe"
	"github.com/mspw/mspw/internal/pw"
)

// network is PEs, the links between them, and the clock.
type network struct {
	testing.TB
	rand   *rand.Rand
	now    time.Duration
	queue  queue
	posted int
	nodes  []*node
	links  []*link

	messages     int
	mostInFlight int // The most batches that one PE has had on their way at once.
	// tap, if not nil, sees each message as it is sent.
	tap func(from, to *node, m *pw.Message)
	// disk is how long a commit takes.
	disk func() time.Duration
}

func newNetwork(tb testing.TB, seed uint64) *network {
	return &network{TB: tb, rand: rand.New(rand.NewPCG(seed, 0)), disk: func() time.Duration { return time.Millisecond }}
}

type event struct {
	at     time.Duration
	number int
	do     func()
}

type queue []event

func (q *queue) Len() int      { return len(*q) }
func (q *queue) Swap(i, j int) { (*q)[i], (*q)[j] = (*q)[j], (*q)[i] }
func (q *queue) Push(x any)    { *q = append(*q, x.(event)) }

func (q *queue) Less(i, j int) bool {
	a, b := (*q)[i], (*q)[j]
	return a.at < b.at || a.at == b.at && a.number < b.number
}

func (q *queue) Pop() any {
	e := (*q)[len(*q)-1]
	*q = (*q)[:len(*q)-1]
	return e
}

func (n *network) after(delay time.Duration, do func()) {
	n.posted++
	heap.Push(&n.queue, event{n.now + delay, n.posted, do})
}

// maxEvents stops a run in which the PEs never fall quiet.
const maxEvents = 20_000_000

func (n *network) run(d time.Duration) {
	end := n.now + d
	for count := 0; len(n.queue) > 0 && n.queue[0].at <= end; count++ {
		if count > maxEvents {
			n.Fatalf("the network is still busy at %v", n.now)
		}
		e := heap.Pop(&n.queue).(event)
		n.now = e.at
		e.do()
	}
	n.now = end
}

// link is the tunnel and the LDP session between two PEs.
type link struct {
	ends   [2]*node
	delay  time.Duration
	cut    bool
	broken [2]bool // Labelled packets from that end die, while IP lives.
	noBFD  bool
	up     bool // the session
	epoch  int  // messages of an earlier session are lost
}

func (n *network) connect(a, b *node, delay time.Duration) *link {
	l := &link{ends: [2]*node{a, b}, delay: delay}
	a.links[b.id], b.links[a.id], n.links = l, l, append(n.links, l)
	a.setBFD(b, false)
	b.setBFD(a, false)
	return l
}

func (l *link) other(p *node) *node {
	if l.ends[0] == p {
		return l.ends[1]
	}
	return l.ends[0]
}

// open brings the session up, if both ends want it and can have it.
func (l *link) open() {
	a, b := l.ends[0], l.ends[1]
	if l.up || l.cut || a.pe == nil || b.pe == nil || !a.pe.IsPeer(b.id) || !b.pe.IsPeer(a.id) {
		return
	}
	l.up = true
	toA, toB := pe.SessionUp{Peer: b.id, Capabilities: b.capabilities(a)}, pe.SessionUp{Peer: a.id, Capabilities: a.capabilities(b)}
	a.step(toA)
	b.step(toB)
}

func (l *link) close(shutdown bool) {
	if !l.up {
		return
	}
	l.up = false
	l.epoch++
	for _, p := range l.ends {
		p.step(pe.SessionDown{Peer: l.other(p).id, Shutdown: shutdown})
	}
}

// setCut makes a link lose everything, or repairs it. BFD, if the link has it, tells both ends.
func (l *link) setCut(cut bool) {
	l.cut = cut
	if cut {
		l.close(false)
	}
	for _, p := range l.ends {
		p.setBFD(l.other(p), cut)
	}
	l.watchEchoes()
	l.open()
}

func (l *link) setMTU(mtu int) {
	for _, p := range l.ends {
		tunnel := p.tunnels[l.other(p).id]
		tunnel.MTU = mtu
		p.tunnels[l.other(p).id] = tunnel
		p.reachabilityChanged()
	}
}

// send carries a message through the codec to the other end.
func (l *link) send(from *node, m *pw.Message) {
	n, to, epoch := from.network, l.other(from), l.epoch
	if !l.up {
		n.Fatalf("%s sends %+v to %s without a session", from.name, *m, to.name)
	}
	received, ok := from.codec.carry(m, from.id, from.standard || to.standard)
	if !ok {
		n.Fatalf("%s sends %+v (%+v), which the codec cannot carry", from.name, *m, m.Placement)
	}
	n.messages++
	if n.tap != nil {
		n.tap(from, to, &received)
	}
	n.after(l.delay, func() {
		if l.epoch == epoch {
			to.step(pe.Messages{received})
		}
	})
}

type codec struct {
	writer  ldp.Writer
	wire    bytes.Buffer
	reader  *ldp.Reader
	decoder ldp.Decoder
	spare   []byte
}

func (c *codec) carry(m *pw.Message, sender pw.RouterID, standard bool) (pw.Message, bool) {
	if c.reader == nil {
		c.reader = ldp.NewReader(&c.wire)
	}
	c.writer.Sender, c.writer.Standard, c.decoder.Standard = sender, standard, standard
	if !c.writer.Message(m) {
		return pw.Message{}, false
	}
	c.spare = c.writer.Take(c.spare)
	c.wire.Write(c.spare)
	var received []pw.Message
	for more := true; more; more = c.reader.Buffered() { // KeepAlives may pad it
		frame, err := c.reader.Next()
		if err != nil {
			return pw.Message{}, false
		}
		decoded, fault := c.decoder.Decode(frame)
		if fault != nil {
			return pw.Message{}, false
		}
		received = append(received, decoded.Pseudowires...)
	}
	if len(received) != 1 {
		return pw.Message{}, false
	}
	received[0].Peer = sender
	return received[0], true
}
