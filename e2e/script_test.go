package e2e

import (
	"testing"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/ldp/ldptest"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// vendor is another vendor's router, scripted message by message. It skips nothing
// that mspw sends about pseudowires, so an unexpected message fails the test.
type vendor struct {
	*lab.Host
	t    *testing.T
	l    *lab.Lab
	peer *ldptest.Peer
	conn *ldptest.Conn
}

// newVendor joins a router to a running PE and opens its session.
func newVendor(t *testing.T, l *lab.Lab, pe *lab.PE, name string, id pw.RouterID, announced pw.Capabilities) *vendor {
	t.Helper()
	v := &vendor{Host: l.Router(name, id), t: t, l: l}
	l.Connect(pe, v.Host)
	peer, err := ldptest.Listen(ldptest.Config{RouterID: id, Remote: pe.ID, Capabilities: announced, Enter: v.Do})
	l.Must(err)
	t.Cleanup(peer.Close)
	pe.Run("peer add", id, "--tunnel-labels", pw.ImplicitNull)
	v.peer = peer
	v.open(pe)
	return v
}

// open starts a session, or starts one again.
func (v *vendor) open(pe *lab.PE) {
	v.t.Helper()
	var err error
	v.conn, err = v.peer.Open()
	v.l.Must(err)
	pe.WaitPeer(v.ID, "up", func(p report.Peer) bool { return p.State == report.Up })
}

// vendorAtEdge returns a U-PE with one customer, and the router at the far end.
func vendorAtEdge(t *testing.T, announced pw.Capabilities) (*lab.PE, *lab.Customer, *vendor) {
	t.Helper()
	l := newLab(t)
	u := l.PE("u", lab.ID(1), lab.West)
	ce := l.Customer("ce", u)
	u.Start()
	return u, ce, newVendor(t, l, u, "far", lab.ID(2), announced)
}

// vendorsAcross returns an S-PE and a router on each side of it.
func vendorsAcross(t *testing.T) (s *lab.PE, a, b *vendor) {
	t.Helper()
	l := newLab(t)
	s = l.PE("s", lab.ID(2), lab.West)
	s.Start()
	return s, newVendor(t, l, s, "a", lab.ID(1), pw.Capabilities{}), newVendor(t, l, s, "b", lab.ID(3), pw.Capabilities{})
}

func (v *vendor) send(messages ...pw.Message) {
	v.t.Helper()
	v.l.Must(v.conn.Send(messages...))
}

// expect returns the next message, which must be of the given kind and have the given status code.
func (v *vendor) expect(kind pw.Kind, code pw.Code) (m pw.Message) {
	v.t.Helper()
	err := v.conn.Each(func(next *pw.Message) bool {
		m = *next
		return false
	})
	if err != nil || m.Kind != kind || m.Code != code {
		v.t.Fatalf("%s wants a %v with %q, and got %+v, %v", v.Name, kind, code, m, err)
	}
	return m
}

// expectNothing checks that no more messages have come. It asks for a label that does not exist, and expects that answer next.
func (v *vendor) expectNothing() {
	v.t.Helper()
	const request = 0xABCD
	v.send(pw.Message{Kind: pw.KindRequest, Request: request, Mapping: pw.Mapping{FEC: ldptest.Mapping(1<<31, 0).FEC}})
	equal(v.t, "the Request that was declined", v.expect(pw.KindNotification, pw.NoRoute).Request, request)
}

// expectWithdraw expects a Withdraw and answers it.
func (v *vendor) expectWithdraw(code pw.Code) pw.Message {
	v.t.Helper()
	m := v.expect(pw.KindWithdraw, code)
	v.send(regarding(m, pw.KindRelease, 0))
	return m
}

// withdraw takes a Mapping back and expects the Release.
func (v *vendor) withdraw(m pw.Message, code pw.Code) {
	v.t.Helper()
	v.send(regarding(m, pw.KindWithdraw, code))
	released := v.expect(pw.KindRelease, 0)
	equal(v.t, "what was released", released.Mapping, pw.Mapping{FEC: m.FEC, Label: m.Label})
}

// expectStatus expects a status Notification.
func (v *vendor) expectStatus(status pw.Status) pw.Message {
	v.t.Helper()
	m := v.expect(pw.KindNotification, pw.PWStatus)
	equal(v.t, "the status at "+v.Name, m.Status, status)
	return m
}

// regarding returns a message about the FEC and label of m.
func regarding(m pw.Message, kind pw.Kind, code pw.Code) pw.Message {
	return pw.Message{Kind: kind, Code: code, Mapping: pw.Mapping{FEC: m.FEC, Label: m.Label}}
}

func requestFor(fec pw.FEC, id pw.MessageID) pw.Message {
	return pw.Message{Kind: pw.KindRequest, Request: id, Mapping: pw.Mapping{FEC: fec}}
}

func statusFor(fec pw.FEC, status pw.Status) pw.Message {
	return pw.Message{Kind: pw.KindNotification, Code: pw.PWStatus, Mapping: pw.Mapping{FEC: fec, Status: status, HasStatus: true}}
}

func withoutControlWord(m pw.Message) pw.Message {
	m.FEC.ControlWord = false
	return m
}

func withoutStatus(m pw.Message) pw.Message {
	m.HasStatus = false
	return m
}

// namedMapping returns an ordinary FEC 129 Mapping with opaque identifiers.
func namedMapping(saii, taii string, label pw.Label) pw.Message {
	m := ldptest.Mapping(0, label)
	m.FEC.Form, m.FEC.AI = pw.Generalized, pw.NewAI("", pw.NewIdentifier(1, []byte(saii)), pw.NewIdentifier(1, []byte(taii)))
	return m
}
