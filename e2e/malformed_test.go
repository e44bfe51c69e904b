package e2e

import (
	"bytes"
	"testing"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/ldp"
	"github.com/mspw/mspw/internal/ldp/ldptest"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// scriptedPeer joins a scripted LSR to a running PE, which takes it as a peer.
func scriptedPeer(t *testing.T, l *lab.Lab, pe *lab.PE, id pw.RouterID) *ldptest.Peer {
	t.Helper()
	host := l.Router("script", id)
	l.Connect(pe, host)
	peer, err := ldptest.Listen(ldptest.Config{RouterID: id, Remote: pe.ID, Enter: host.Do})
	l.Must(err)
	t.Cleanup(peer.Close)
	pe.Run("peer add", id)
	return peer
}

// Each fault is answered with the Notification of RFC 5036 §3.5.1.2, and disturbs no other peer's pseudowire.
func TestMalformedLDP(t *testing.T) {
	n := working(newLab(t).Line(lab.Direct))
	s1, id := n.S[0], lab.ID(9)
	peer := scriptedPeer(t, n.Lab, s1, id)

	keepAlive := ldptest.PDU(id, ldptest.Message(ldp.TypeKeepAlive, 1))
	patched := func(at int, with string) []byte {
		b := bytes.Clone(keepAlive)
		copy(b[at:], ldptest.Hex(with))
		return b
	}
	mapping := func(tlvs ...[]byte) []byte { return ldptest.PDU(id, ldptest.Message(ldp.TypeMapping, 1, tlvs...)) }
	fec := ldptest.TLV(0x0100, ldptest.Hex("80 8005 08 00000000 0000002a 0104 05dc"))
	label := ldptest.TLV(0x0200, ldptest.Hex("00000064"))

	hitless(t, n, "malformed LDP", func() {
		for _, junk := range [][]byte{{}, {0}, keepAlive, bytes.Repeat([]byte{0xFF}, 1400)} {
			n.Must(peer.SendDatagram(junk))
		}
		for _, c := range []struct {
			name  string
			pdu   []byte
			code  pw.Code
			fatal bool
		}{
			{"version 2", patched(0, "0002"), ldp.BadVersion, true},
			{"a PDU that is too long", patched(2, "ffff"), ldp.BadPDULength, true},
			{"another LSR's identifier", patched(4, "c6336463"), ldp.BadIdentifier, true},
			{"a message longer than its PDU", patched(12, "0100"), ldp.BadMessageLength, true},
			{"a TLV longer than its message", mapping(fec, ldptest.Hex("0200 0040 00000064")), ldp.BadTLVLength, true},
			{"a FEC element cut short", mapping(ldptest.TLV(0x0100, ldptest.Hex("80 8005 08 0000")), label), ldp.MalformedTLV, true},
			{"an unknown message", patched(10, "0777"), ldp.UnknownMessage, false},
			{"an unknown TLV", mapping(fec, label, ldptest.TLV(0x0777)), ldp.UnknownTLV, false},
			{"a Mapping with no label", mapping(fec), ldp.MissingParameters, false},
		} {
			conn, err := peer.Open()
			n.Must(err)
			// With the U bit, anything unknown is ignored silently, so the first Notification answers this case's fault.
			n.Must(conn.SendRaw(patched(10, "8777")))
			n.Must(conn.SendRaw(c.pdu))
			m, err := conn.Expect(ldp.TypeNotification)
			if err != nil {
				t.Fatalf("%s: %v", c.name, err)
			}
			if m.Status.Code != c.code || m.Status.Fatal != c.fatal {
				t.Errorf("%s drew %+v, want %q, fatal %v", c.name, m.Status, c.code, c.fatal)
			}
			if c.fatal {
				s1.WaitPeer(id, "down, with the reason", func(p report.Peer) bool { return p.State == report.Down && p.Session.LastError != "" })
			} else {
				n.Must(conn.Send(ldptest.Mapping(7, 100)))
				s1.WaitPeer(id, "still heard", func(p report.Peer) bool { return p.Retained == 1 })
			}
			conn.Close()
			s1.WaitPeer(id, "forgotten", func(p report.Peer) bool { return p.State == report.Down && p.Retained == 0 })
		}
	})
	equal(t, "flaps of a good peer", s1.Peer(n.U1.ID).Session.Flaps, 0)
}
