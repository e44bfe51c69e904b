package oam

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/record"
	"github.com/mspw/mspw/internal/segment"
)

// Arrival is how a packet reached us.
type Arrival struct {
	Label pw.Label
	TTL   uint8
	From  pw.RouterID // zero if the data plane cannot tell
	Time  time.Time
}

// segment returns the segment that the label was given to, unless another peer is known to have sent it.
func (a Arrival) segment(t *segment.Table) *segment.Segment {
	if s := t.ByLabel(a.Label); s != nil && (a.From == 0 || a.From == s.Peer) {
		return s
	}
	return nil
}

// Answer is an echo reply, and the ways to send it: neither, one or both.
type Answer struct {
	Packet   *Packet
	To       netip.AddrPort // of the Datagram
	Datagram []byte
}

// Responder answers echo requests (RFC 6073 §9.6.1.2, RFC 8029 §4.4).
type Responder struct {
	table    *segment.Table
	kernel   func(in pw.Label) (pw.Swap, bool)
	searches bucket
}

// searchInterval spaces the searches of all of a peer's segments, which only a stray probe causes.
const (
	searchInterval = 100 * time.Millisecond
	searchBurst    = 4
)

// NewResponder returns a responder that holds the table against the entries that kernel reads back.
func NewResponder(table *segment.Table, kernel func(in pw.Label) (pw.Swap, bool)) *Responder {
	return &Responder{table: table, kernel: kernel}
}

// Answer answers a request.
func (r *Responder) Answer(request *Echo, at Arrival) Answer {
	if request.flags&onlyExpired != 0 && at.TTL > 1 {
		return Answer{}
	}
	self := r.table.RouterID
	reply := &Echo{
		from: netip.AddrPortFrom(self.Addr(), Port), to: request.from, typ: echoReply, mode: request.mode,
		handle: request.handle, sequence: request.sequence, sent: request.sent, received: stamp(at.Time),
		hint: hint{ttl: request.hint.ttl, path: request.hint.path},
	}
	if request.pad != "" && request.pad[0] == copyPad {
		reply.pad = request.pad
	}
	arrived := onPath(at.segment(r.table), request.hint.path)
	named := r.named(request, arrived, at)
	switch {
	case request.damaged || request.target == fec{}:
		reply.code = malformed
	case request.errored != "":
		reply.code, reply.errored = notUnderstood, request.errored
	case arrived == nil:
		reply.code, reply.hint.detail = noEntry, fmt.Sprintf("it came with label %d, which its sender was not given", at.Label)
	case named == nil:
		reply.code, reply.hint.detail = noMapping, fmt.Sprintf("it came with label %d, which is for another FEC", at.Label)
	case named != arrived:
		reply.code, reply.hint.detail = wrongLabel, fmt.Sprintf("it came with label %d, and the FEC has label %d", at.Label, named.Rx().Label)
	case request.hint.ttl != 0 && arrived.Bound() && request.inChannel != hasControlWord(arrived):
		reply.code, reply.hint.detail = wrongLabel, "the control word is on at only one end of the segment"
	default:
		reply.code, reply.hint.detail = r.examine(arrived)
	}
	switch reply.code {
	case switched:
		reply.target = outward(self, arrived.Mate)
	case egress:
		reply.target = request.target
	}
	return r.route(request, reply, named, arrived)
}

// onPath returns the given path of an ms-pw instance, or its best one. Any other segment is its own path.
func onPath(s *segment.Segment, path pw.PathID) *segment.Segment {
	if s == nil || s.Side == segment.Provisioned || s.Path != 0 {
		return s
	}
	best := s
	for _, child := range s.Owner.Base().Segments {
		switch {
		case child.Parent != s:
		case child.Path == path:
			return child
		case best == s || child.RemotePriority > best.RemotePriority:
			best = child
		}
	}
	return best
}

// named returns the segment that a request's FEC names, or nil.
func (r *Responder) named(request *Echo, arrived *segment.Segment, at Arrival) *segment.Segment {
	self, target := r.table.RouterID, request.target
	if arrived != nil && target.names(self, arrived) {
		return arrived
	}
	if at.From != 0 && at.From != target.sender || !r.searches.take(at.Time, searchInterval, searchBurst) {
		return nil
	}
	var found *segment.Segment
	for s := range r.table.SegmentsWith(target.sender) {
		if s.Owner != nil && s.Bound() && (s.Path == request.hint.path || request.hint.ttl == 0) && target.names(self, s) {
			if found != nil {
				return nil // on ms-pw, instances may share a FEC
			}
			found = s
		}
	}
	return found
}

// examine says what becomes of a segment's frames here.
func (r *Responder) examine(s *segment.Segment) (returnCode, string) {
	var wanted pw.Forwarding
	s.Owner.Entries(&wanted)
	for _, end := range wanted.Ends {
		wanted.Swaps = append(wanted.Swaps, pw.Swap{In: end.In, From: end.From})
	}
	ends := s.Owner.Base().Table != record.CrossConnects
	code, detail := r.compare(s, wanted.Swaps)
	switch {
	case ends && len(wanted.Ends) == 0 && s.Remote.Status&pw.Standby != 0:
		return egress, "it stands by, and delivers no frames"
	case code != 0:
		return code, detail
	case ends:
		return egress, ""
	case s.Mate == nil || !s.Mate.Bound():
		return noForwarding, "the next segment has no label"
	case r.table.Fault(s.Mate) != 0:
		return noForwarding, r.table.Faulty(s.Mate, 0, 0).Reason
	}
	// Answers from further on need the way back, so its fault would look like the next hop's.
	if code, detail := r.compare(s.Mate, wanted.Swaps); code != 0 {
		return code, "on the way back, " + detail
	}
	return switched, ""
}

// compare holds the kernel's entry for a segment's label against the wanted one. It returns zero if they agree.
func (r *Responder) compare(s *segment.Segment, wanted []pw.Swap) (returnCode, string) {
	in := s.Rx().Label
	i := slices.IndexFunc(wanted, func(swap pw.Swap) bool { return swap.In == in })
	switch have, found := r.kernel(in); {
	case i < 0:
		return noEntry, fmt.Sprintf("label %d has no entry, as the pseudowire is down or disabled there", in)
	case r.table.Fault(s) != 0 && s.Neighbour().Working():
		return noEntry, r.table.Faulty(s, 0, 0).Reason
	case !found:
		return noEntry, fmt.Sprintf("the kernel has no entry for label %d", in)
	case have.From != wanted[i].From:
		return wrongLabel, fmt.Sprintf("the kernel takes label %d from %v, and should take it from %v", in, have.From, wanted[i].From)
	case have != wanted[i]:
		return wrongLabel, fmt.Sprintf("the kernel sends label %d %s, and should send it %s", in, describe(have), describe(wanted[i]))
	}
	return 0, ""
}

func describe(entry pw.Swap) string {
	if entry.Out == 0 {
		return "to a circuit"
	}
	return fmt.Sprintf("to %v as %d", entry.To, entry.Out)
}

// route chooses a reply's way. One to a stray probe may not find its sender in the pseudowire, so it goes by IP too.
func (r *Responder) route(request, reply *Echo, named, arrived *segment.Segment) (a Answer) {
	inBand := request.mode == replyInChannel
	if back := cmp.Or(named, arrived); inBand && back != nil && back.Tx().Label != 0 {
		reply.inChannel = hasControlWord(back)
		a.Packet = &Packet{To: back.Peer, Label: back.Tx().Label, TTL: r.distance(request, back, named != nil), Payload: reply.payload()}
	}
	byIP := request.mode == replyByUDP || request.mode == replyWithAlert || inBand && (named == nil || a.Packet == nil)
	if byIP && reply.to.Addr().IsGlobalUnicast() && reply.to.Port() != 0 {
		a.To, a.Datagram = reply.to, reply.body()
	}
	return a
}

// distance returns the TTL that takes a reply to the requester. Without a control word, one
// that is too high would take it to the customer, so in doubt it falls short.
func (r *Responder) distance(request *Echo, back *segment.Segment, sure bool) uint8 {
	if sure && request.hint.ttl != 0 {
		return request.hint.ttl
	}
	switches := back.Tx().SwitchPoints.Nearest()
	if i := slices.Index(switches, pw.RouterIDFrom(request.from.Addr())); i >= 0 {
		switches = switches[:i]
	} else if hasControlWord(back) {
		return maxTTL
	}
	return uint8(min(len(switches)+1, maxTTL))
}
