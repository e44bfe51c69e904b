package speaker

import (
	"bytes"
	"fmt"
	"net/netip"
	"runtime"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/ldp"
	"github.com/mspw/mspw/internal/ldp/ldptest"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

const (
	hexPseudowire = "0100 000c 80 8005 04 00000000 0000000a "
	hexPrefix     = "0100 0007 02 0001 18 c63364 "
)

func (w *world) raw(t ldp.Type, tlvs string) []byte {
	return ldptest.PDU(w.high, ldptest.Message(t, 77, ldptest.Hex(tlvs)))
}

func TestFatalFaults(t *testing.T) {
	for code, wire := range map[pw.Code]func(*world) []byte{
		ldp.BadVersion:       func(*world) []byte { return ldptest.Hex("0002 000e") },
		ldp.BadPDULength:     func(*world) []byte { return ldptest.Hex("0001 ffff") },
		ldp.BadIdentifier:    func(w *world) []byte { return ldptest.PDU(w.low, ldptest.Message(ldp.TypeKeepAlive, 1)) },
		ldp.BadMessageLength: func(w *world) []byte { return ldptest.PDU(w.high, ldptest.Hex("0201 0fff 00000001")) },
		ldp.BadTLVLength:     func(w *world) []byte { return w.raw(ldp.TypeMapping, "0100 0fff") },
		ldp.MalformedTLV:     func(w *world) []byte { return w.raw(ldp.TypeMapping, hexPseudowire+"0200 0004 00000001") },
	} {
		t.Run(code.String(), func(t *testing.T) {
			w := newWorld(t)
			s, _, conn := w.open(ldptest.Config{})
			must(t, conn.SendRaw(append(w.raw(ldp.TypeWithdraw, hexPseudowire), wire(w)...)))
			receive(t, s, 1) // what came before the fault counts
			expectStatus(t, conn, code, true)
			expectDown(t, s, code.String(), false)
		})
	}
}

func TestAdvisoryFaults(t *testing.T) {
	w := newWorld(t)
	s, _, conn := w.open(ldptest.Config{})
	for _, c := range []struct {
		typ  ldp.Type
		tlvs string
		code pw.Code
	}{
		{0x0777, "", ldp.UnknownMessage},
		{ldp.TypeWithdraw, hexPseudowire + "0fff 0000", ldp.UnknownTLV},
		{ldp.TypeMapping, hexPseudowire, ldp.MissingParameters},
		{ldp.TypeWithdraw, "0100 0001 06", pw.UnknownFEC},
		{ldp.TypeAddress, "0101 0002 0009", ldp.UnsupportedFamily},
		{ldp.TypeRequest, hexPrefix, pw.NoRoute},
		{ldp.TypeRequest, "0100 0005 05 02 02 0001", pw.NoRoute},
	} {
		silent := slices.Concat(
			w.raw(0x8777, ""), w.raw(ldp.TypeMapping, hexPrefix+"0200 0004 00000003"), w.raw(ldp.TypeRelease, hexPrefix),
			w.raw(ldp.TypeNotification, "0300 000a 20001234 00000000 0000 0fff 0000"),
			w.raw(ldp.TypeNotification, "0300 000a 0000002f 00000000 0000 0100 0005 05 02 02 0001"),
		)
		must(t, conn.SendRaw(append(silent, w.raw(c.typ, c.tlvs)...)))
		if got := expectStatus(t, conn, c.code, false); got.ID != 77 || got.Type != c.typ {
			t.Errorf("%q names %s %d", c.code, got.Type, got.ID)
		}
	}
	must(t, conn.Send(ldptest.Mapping(99, 16)))
	if got := receive(t, s, 1); got[0].FEC.ID != 99 {
		t.Errorf("passed on %+v", got)
	}
}

func TestOtherFECs(t *testing.T) {
	w := newWorld(t)
	_, _, conn := w.open(ldptest.Config{Capabilities: everything})
	must(t, conn.SendRaw(w.raw(ldp.TypeWithdraw, hexPrefix+"0200 0004 00000000")))
	m, err := conn.Expect(ldp.TypeRelease)
	must(t, err)
	var echo ldp.Writer
	echo.Release(m, m.Others[0])
	if !bytes.HasSuffix(echo.Take(nil), ldptest.Hex(hexPrefix+"0200 0004 00000000")) {
		t.Errorf("the Release is %+v", m)
	}
	must(t, conn.SendRaw(w.raw(ldp.TypeRequest, "0100 0005 05 02 02 0001")))
	expectStatus(t, conn, pw.EndOfLIB, false)
}

func TestNotificationsThatArePassedOn(t *testing.T) {
	w := newWorld(t)
	s, _, conn := w.open(ldptest.Config{Capabilities: everything})
	fec := ldptest.Mapping(1, 16).FEC
	wanted := []pw.Message{
		{Code: pw.PWStatus, Mapping: pw.Mapping{FEC: fec, HasStatus: true, Status: pw.ACFault}},
		{Code: pw.EndOfLIB, Mapping: pw.Mapping{FEC: pw.FEC{Form: pw.PWid, Scope: pw.ByType, Type: pw.AnyType}}},
		{Code: pw.SignalAgain, Mapping: pw.Mapping{Placement: &pw.Placement{MS: pw.MSPW{Instance: 1}}}},
		{Code: pw.NoRoute, Request: 5},
	}
	for _, m := range wanted {
		m.Kind = pw.KindNotification
		must(t, conn.Send(pw.Message{Kind: m.Kind, Code: pw.NoLabelResources, Mapping: pw.Mapping{FEC: fec}}, m))
	}
	for i, got := range receive(t, s, len(wanted)) {
		if want := wanted[i]; got.Code != want.Code || got.Request != want.Request || !got.Equal(&want.Mapping) {
			t.Errorf("got %+v, want %+v", got, want)
		}
	}
	must(t, conn.SendRaw(w.raw(ldp.TypeNotification, "0300 000a 0000000c 00000003 0400")))
	awaitError(t, s, w.high, `answered our Label Mapping with "unknown FEC"`)
	must(t, conn.Shutdown())
	expectDown(t, s, "shutdown", true)
}

func TestManyMappingsKeepTheirOrder(t *testing.T) {
	const n = 100_000
	w := newWorld(t)
	s, session, conn := w.open(ldptest.Config{})
	var peer sync.WaitGroup
	defer peer.Wait()
	peer.Go(func() {
		if err := conn.SendEach(n, numbered); err != nil {
			t.Error(err)
		}
	})
	for _, m := range receive(t, s, n) {
		session.Send(&m)
	}
	session.Flush()
	var last pw.ID
	must(t, conn.Each(func(m *pw.Message) bool {
		last++
		if m.FEC.ID != last {
			t.Fatalf("PW ID %d came in place of %d", m.FEC.ID, last)
		}
		return last < n
	}))
}

// flood sends until the connection is closed or stays full, and reports whether it did stay full.
func flood(conn *ldptest.Conn, pdu []byte) (blocked bool) {
	burst := bytes.Repeat(pdu, 64<<10/len(pdu))
	for range 4096 { // 256 MiB
		if conn.SendRaw(burst) != nil {
			return true
		}
	}
	return false
}

func TestFloodIsThrottled(t *testing.T) {
	w := newWorld(t)
	s := w.speaker(w.middle, w.low, w.high)
	flooder, err := w.script(ldptest.Config{RouterID: w.high, Remote: w.middle, KeepAlive: 3 * time.Second}).Open()
	must(t, err)
	next(t, s, Up)
	go flood(flooder, w.raw(ldp.TypeWithdraw, hexPseudowire))
	var held []Event
	for range batchesPerPeer {
		held = append(held, next(t, s, Messages))
	}

	// While we hold its buffers, it gets KeepAlives for longer than its timer, and another peer is served.
	for range 5 {
		_, err := flooder.Expect(ldp.TypeKeepAlive)
		must(t, err)
	}
	other, err := w.script(ldptest.Config{RouterID: w.low, Remote: w.middle}).Open()
	must(t, err)
	next(t, s, Up)
	must(t, other.Send(ldptest.Mapping(1, 16)))
	if from := receive(t, s, 1)[0].Peer; from != w.low {
		t.Errorf("heard from %s", from)
	}
	if n := s.Info(w.high).Received; n > 2*batchesPerPeer*batchSize {
		t.Errorf("read %d messages", n)
	}
	held[0].Done()
	next(t, s, Messages)
}

func TestUnreadRepliesAreBounded(t *testing.T) {
	w := newWorld(t)
	s, session, conn := w.open(ldptest.Config{Timeout: 3 * time.Second})
	if !flood(conn, w.raw(ldp.TypeWithdraw, hexPrefix)) {
		t.Fatal("the flood was all read")
	}
	session.mu.Lock()
	if session.queued > 1<<20 {
		t.Errorf("%d octets are queued", session.queued)
	}
	session.mu.Unlock()
	conn.Close()
	expectDown(t, s, "connection", false)
}

func TestQueueIsBounded(t *testing.T) {
	w := newWorld(t)
	s, session, _ := w.open(ldptest.Config{})
	m := ldptest.Mapping(1, 16)
	m.Placement = &pw.Placement{Transitive: string(ldptest.TLV(0xC123, make([]byte, 4000)))}
	for i := range 2 * maxQueue / 4000 {
		session.Send(&m)
		if i == maxQueue/4200 && isClosed(session.ended) {
			t.Fatal("the session ended below the limit")
		}
	}
	expectDown(t, s, "not reading: 192 MiB", false)
}

func TestAddressesAreBounded(t *testing.T) {
	w := newWorld(t)
	s, _, conn := w.open(ldptest.Config{})
	addrs := make([]netip.Addr, maxAddresses+10)
	for i := range addrs {
		addrs[i] = (w.low + pw.RouterID(i)).Addr()
	}
	must(t, conn.Write(func(w *ldp.Writer) { w.Addresses(ldp.TypeAddress, addrs) }))
	for len(next(t, s, Addresses).Addresses) != maxAddresses {
		continue
	}
	awaitError(t, s, w.high, fmt.Sprint("beyond the first ", maxAddresses))
}

func TestFlappingIsPaced(t *testing.T) {
	w := newWorld(t)
	s := w.speaker(w.low, w.high)
	p := w.script(ldptest.Config{RouterID: w.high, Remote: w.low})
	start := time.Now()
	for range sessionBurst + 2 {
		conn, err := p.Open()
		must(t, err)
		next(t, s, Up)
		conn.Close()
		next(t, s, Down)
	}
	if took := time.Since(start); took < 2*sessionGap {
		t.Errorf("%d sessions in %s", sessionBurst+2, took)
	}
}

// It is not parallel, as it counts goroutines.
func TestHalfOpenConnectionsAreBounded(t *testing.T) {
	w := newWorld(struct{ testing.TB }{t})
	s := w.speaker(w.low, w.middle)
	for _, id := range []pw.RouterID{w.high, w.middle} { // an unconfigured host, then a peer
		p := w.script(ldptest.Config{RouterID: id, Remote: w.low})
		before := runtime.NumGoroutine()
		const n = 200
		for range n {
			_, err := p.Connect()
			must(t, err)
		}
		await(t, s, w.middle, func(info report.Session) bool {
			return runtime.NumGoroutine() <= before+n+maxUnmatched && (id == w.high || info.Refusals == n-1) // the script has one each
		})
	}
	s.Close()
	if len(s.mailboxes) != 0 || len(s.unmatched) != 0 {
		t.Errorf("%d mailboxes and %d unmatched connections are left", len(s.mailboxes), len(s.unmatched))
	}
}

// BenchmarkRelay times 100,000 Mappings in from a scripted peer and out again, that peer's work included.
func BenchmarkRelay(b *testing.B) {
	const n = 100_000
	s, session, conn := newWorld(b).open(ldptest.Config{})
	b.ReportAllocs()
	for b.Loop() {
		errs := make(chan error, 2)
		go func() { errs <- conn.SendEach(n, numbered) }()
		go func() { errs <- conn.Count(pw.KindMapping, n) }()
		for relayed := 0; relayed < n; {
			e := <-s.Events()
			for i := range e.Messages {
				session.Send(&e.Messages[i])
			}
			relayed += len(e.Messages)
			session.Flush()
			e.Done()
		}
		must(b, <-errs)
		must(b, <-errs)
	}
}

func TestMACWithdrawAndRefusedBandwidthReachTheConsumer(t *testing.T) {
	w := newWorld(t)
	s, _, conn := w.open(ldptest.Config{})
	fec := ldptest.Mapping(7, 16).FEC
	must(t, conn.Send(
		pw.Message{Kind: pw.KindMACWithdraw, Mapping: pw.Mapping{FEC: fec}, MACs: &pw.MACList{}},
		pw.Message{Kind: pw.KindNotification, Code: pw.NoBandwidth, Mapping: pw.Mapping{FEC: fec}}))
	if got := receive(t, s, 2); got[0].Kind != pw.KindMACWithdraw || got[1].Code != pw.NoBandwidth {
		t.Errorf("got %+v", got)
	}
}
