package oam

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/mspw/mspw/internal/pw"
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
func (a Arrival) segment(segments segment.Reader) *segment.Segment {
	if s := segments.ByLabel(a.Label); s != nil && (a.From == 0 || a.From == s.Peer) {
		return s
	}
	return nil
}

// Answer is an echo reply, as a packet in the pseudowire or as a UDP datagram. It may have both forms, or neither.
type Answer struct {
	Packet   *Packet
	To       netip.AddrPort // of the Datagram
	Datagram []byte
}

// Responder answers echo requests (RFC 6073 §9.6.1.2, RFC 8029 §4.4).
type Responder struct {
	segments segment.Reader
	kernel   func(in pw.Label) (pw.Swap, bool)
	searches bucket
}

// searchInterval spaces the searches of all of a peer's segments, which only a misdelivered probe causes.
const (
	searchInterval = 100 * time.Millisecond
	searchBurst    = 4
)

// NewResponder returns a responder that compares the segments with the entries that kernel reads from the data plane.
func NewResponder(segments segment.Reader, kernel func(in pw.Label) (pw.Swap, bool)) *Responder {
	return &Responder{segments: segments, kernel: kernel}
}

// Answer answers a request.
func (r *Responder) Answer(request *Echo, at Arrival) Answer {
	if request.flags&onlyExpired != 0 && at.TTL > 1 {
		return Answer{}
	}
	self := r.segments.RouterID()
	reply := &Echo{
		from: netip.AddrPortFrom(self.Addr(), Port), to: request.from, typ: echoReply, mode: request.mode,
		handle: request.handle, sequence: request.sequence, sent: request.sent, received: ntpTime(at.Time),
		locator: locator{ttl: request.locator.ttl, path: request.locator.path},
	}
	if request.pad != "" && request.pad[0] == copyPad {
		reply.pad = request.pad
	}
	arrived := onPath(at.segment(r.segments), request.locator.path)
	named := r.findNamed(request, arrived, at)
	switch {
	case request.hasMalformedTLV || request.target == fec{}:
		reply.code = malformed
	case request.erroredTLVs != "":
		reply.code = notUnderstood
		reply.erroredTLVs = request.erroredTLVs
	default:
		reply.code, reply.locator.detail = r.validate(request, at.Label, named, arrived)
	}
	switch reply.code {
	case switched:
		reply.target = outward(self, arrived.Stitched())
	case egress:
		reply.target = request.target
	}
	return r.route(request, reply, named, arrived)
}

// validate returns the return code for a well-formed request, and what is wrong if anything is. The
// request's FEC is that of the segment named, and its label that of the segment arrived. Either may be nil.
func (r *Responder) validate(request *Echo, label pw.Label, named, arrived *segment.Segment) (returnCode, string) {
	switch {
	case arrived == nil:
		return noEntry, fmt.Sprintf("it came with label %d, which its sender was not given", label)
	case named == nil:
		return noMapping, fmt.Sprintf("it came with label %d, which is for another FEC", label)
	case named != arrived:
		return wrongLabel, fmt.Sprintf("it came with label %d, and the FEC has label %d", label, named.RxLabel())
	case request.locator.ttl != 0 && arrived.HasLabels() && request.inChannel != hasControlWord(arrived):
		return wrongLabel, "the control word is on at only one end of the segment"
	}
	return r.examine(arrived)
}

// onPath returns the given path of an ms-pw instance, or else its path of the highest priority. Any other segment is its own path.
func onPath(s *segment.Segment, id pw.PathID) *segment.Segment {
	if s == nil || s.Kind() != segment.Instance {
		return s
	}
	best := s
	for path := range s.Paths() {
		if path.Path == id {
			return path
		}
		if best == s || path.RemotePriority() > best.RemotePriority() {
			best = path
		}
	}
	return best
}

// findNamed returns the segment that a request's FEC names, or nil.
func (r *Responder) findNamed(request *Echo, arrived *segment.Segment, at Arrival) *segment.Segment {
	self, target := r.segments.RouterID(), request.target
	if arrived != nil && target.names(self, arrived) {
		return arrived
	}
	if at.From != 0 && at.From != target.sender {
		return nil
	}
	allowed := r.searches.take(at.Time, searchInterval, searchBurst)
	if !allowed {
		return nil
	}
	var found *segment.Segment
	for s := range r.segments.WithPeer(target.sender) {
		if s.Owned() && s.HasLabels() && (s.Path == request.locator.path || request.locator.ttl == 0) && target.names(self, s) {
			if found != nil {
				return nil // On ms-pw, several instances may share a FEC.
			}
			found = s
		}
	}
	return found
}

// examine says what becomes of a segment's frames here.
func (r *Responder) examine(s *segment.Segment) (returnCode, string) {
	const standsBy = "it stands by, and delivers no frames"
	wanted := s.OwnerEntries()
	for _, end := range wanted.Ends {
		wanted.Swaps = append(wanted.Swaps, pw.Swap{In: end.In, From: end.From})
	}
	ends := !s.Switched()
	code, detail := r.compare(s, wanted.Swaps)
	switch {
	case ends && len(wanted.Ends) == 0 && s.RemoteStatus()&pw.Standby != 0:
		return egress, standsBy
	case code != 0:
		return code, detail
	case ends && wanted.Ends[0].Standby:
		return egress, standsBy
	case ends:
		return egress, ""
	case s.Stitched() == nil || !s.Stitched().HasLabels():
		return noForwarding, "the next segment has no label"
	case s.Stitched().Fault() != 0:
		return noForwarding, s.Stitched().FaultCondition(0, 0).Reason
	}
	// Answers from further on need the way back, so its fault would look like the next hop's.
	if code, detail := r.compare(s.Stitched(), wanted.Swaps); code != 0 {
		return code, "on the way back, " + detail
	}
	return switched, ""
}

// compare compares the kernel's entry for a segment's label with the wanted one. It returns zero if they agree.
func (r *Responder) compare(s *segment.Segment, wanted []pw.Swap) (returnCode, string) {
	in := s.RxLabel()
	i := slices.IndexFunc(wanted, func(swap pw.Swap) bool { return swap.In == in })
	switch have, found := r.kernel(in); {
	case i < 0:
		return noEntry, fmt.Sprintf("label %d has no entry, as the pseudowire is down or disabled there", in)
	case s.Fault() != 0 && s.Neighbour().Working():
		return noEntry, s.FaultCondition(0, 0).Reason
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

// route chooses how a reply is sent. The reply to a misdelivered probe may not find its sender in the pseudowire, so it goes by IP too.
func (r *Responder) route(request, reply *Echo, named, arrived *segment.Segment) (a Answer) {
	inBand := request.mode == replyInChannel
	if back := cmp.Or(named, arrived); inBand && back != nil && back.TxLabel() != 0 {
		reply.inChannel = hasControlWord(back)
		ttl := request.locator.ttl
		if named == nil || ttl == 0 {
			ttl = distance(back, request.from.Addr())
		}
		a.Packet = &Packet{To: back.Peer, Label: back.TxLabel(), TTL: ttl, FlowLabel: sendsFlowLabel(back), Payload: reply.payload()}
	}
	byIP := request.mode == replyByUDP || request.mode == replyWithAlert || inBand && (named == nil || a.Packet == nil)
	if byIP && reply.to.Addr().IsGlobalUnicast() && reply.to.Port() != 0 {
		a.To = reply.to
		a.Datagram = reply.body()
	}
	return a
}

// distance returns the TTL that takes a reply to the requester. Without a control word, a TTL
// that is too high would take it to the customer. So in doubt we choose one that is too low.
func distance(back *segment.Segment, requester netip.Addr) uint8 {
	switches := back.Tx().SwitchPoints.Nearest()
	if i := slices.Index(switches, pw.RouterIDFrom(requester)); i >= 0 {
		switches = switches[:i]
	} else if hasControlWord(back) {
		return maxTTL
	}
	return uint8(min(len(switches)+1, maxTTL))
}
