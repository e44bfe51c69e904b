package oam

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/mspw/mspw/internal/checksum"
)

// The parts of an ICMP echo (RFC 792).
const (
	icmpEchoReply   = 0
	icmpEchoRequest = 8
	icmpHeaderSize  = 4 // the type, the code and the checksum
	icmpEchoSize    = 8 // with the identifier and the sequence number
)

// ICMPRequest is an ICMP echo request in a pseudowire's control channel (RFC 5085 §5.2.1).
type ICMPRequest struct {
	from netip.Addr
	rest []byte // the identifier, the sequence number and the data, which the reply repeats
}

func (*ICMPRequest) message() {}

func parseICMP(ip *ipPacket) (*ICMPRequest, error) {
	b := ip.body
	switch {
	case len(b) < icmpEchoSize:
		return nil, errShort
	case checksum.Internet(b, 0) != 0:
		return nil, errors.New("its ICMP checksum is wrong")
	case b[0] != icmpEchoRequest || b[1] != 0:
		return nil, fmt.Errorf("it is not an ICMP echo request: it has type %d and code %d", b[0], b[1])
	}
	return &ICMPRequest{from: ip.from, rest: b[icmpHeaderSize:]}, nil
}

// AnswerICMP answers in the pseudowire that brought the request, and never by IP.
// The label has chosen who answers, so the reply comes from our router ID whatever the request's destination.
func (r *Responder) AnswerICMP(request *ICMPRequest, at Arrival) Answer {
	back := onPath(at.segment(r.segments), 0)
	if back == nil || back.TxLabel() == 0 {
		return Answer{}
	}
	icmp := append([]byte{icmpEchoReply, 0, 0, 0}, request.rest...)
	be.PutUint16(icmp[2:], checksum.Internet(icmp, 0))
	reply := ipPacket{
		from: r.segments.RouterID().Addr(), to: request.from, protocol: protocolICMP, ttl: maxTTL,
		body: icmp, inChannel: hasControlWord(back),
	}
	ttl := distance(back, request.from)
	return Answer{Packet: &Packet{To: back.Peer, Label: back.TxLabel(), TTL: ttl, FlowLabel: sendsFlowLabel(back), Payload: reply.payload()}}
}
