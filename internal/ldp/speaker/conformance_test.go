package speaker

import (
	"testing"

	"github.com/mspw/mspw/internal/ldp"
	"github.com/mspw/mspw/internal/ldp/ldptest"
)

func TestAPeerMayProposeDownstreamOnDemand(t *testing.T) {
	w := newWorld(t)
	s := w.speaker(w.low, w.high)
	conn, err := w.script(ldptest.Config{RouterID: w.high, Remote: w.low}).Connect()
	must(t, err)

	const onDemandWithLoopDetection = "0001 001e c0 20 0000"
	parameters := ldptest.TLV(0x0500, ldptest.Hex(onDemandWithLoopDetection), w.low.Addr().AsSlice(), []byte{0, 0})
	must(t, conn.SendRaw(ldptest.PDU(w.high, ldptest.Message(ldp.TypeInitialization, 1, parameters), ldptest.Message(ldp.TypeKeepAlive, 2))))
	session := next(t, s, Up).Session

	session.Send(new(ldptest.Mapping(7, 16)))
	session.Flush()
	_, err = conn.Expect(ldp.TypeMapping)
	must(t, err)
}
