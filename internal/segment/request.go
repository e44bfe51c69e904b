package segment

import (
	"cmp"
	"slices"
	"time"

	"github.com/mspw/mspw/internal/pw"
)

// This file has the Label Requests: those that the peer sends, and ours.

const (
	// requestTime is how long a Label Request may go unanswered, in either direction.
	requestTime = 3 * time.Second
	// maxRequests bounds the Label Requests that wait on one segment. A further one has the oldest declined.
	maxRequests = 16
)

// labelRequest is a Label Request of the peer's that waits for its answer.
type labelRequest struct {
	received Time
	id       pw.MessageID
	typ      pw.Type
}

func (l *local) requests() []labelRequest {
	if l.unanswered == nil {
		return nil
	}
	return l.unanswered.requests
}

// requestReceived marks a Label Request as pending (RFC 5036 A.1.1, LRq.8). A peer that asks wants our Mapping now.
func (l *local) requestReceived(r labelRequest) {
	l.awaiting().requests = append(l.requests(), r)
	l.endBackOff()
}

// requestAnswered deletes the record of a Label Request (RFC 5036 A.2.1, SL.7), and returns it.
func (l *local) requestAnswered(i int) labelRequest {
	r := l.unanswered.requests[i]
	l.unanswered.requests = slices.Delete(l.unanswered.requests, i, i+1)
	return r
}

// RequestPending reports whether a Label Request of the peer's waits for an answer.
func (s *Segment) RequestPending() bool { return len(s.local.requests()) > 0 }

// RequestedType returns the PW type that the peer's oldest pending Label Request asks for, or zero.
func (s *Segment) RequestedType() pw.Type {
	if !s.RequestPending() {
		return 0
	}
	return s.local.requests()[0].typ
}

// receiveRequest applies a Label Request (RFC 5036 A.1.1).
func (t *Table) receiveRequest(s *Segment, m *pw.Message) {
	if len(s.local.requests()) == maxRequests {
		t.decline(s, s.local.requestAnswered(0), pw.NoRoute)
	}
	s.local.requestReceived(labelRequest{received: t.Now(), id: m.Request, typ: m.FEC.Type})
	if s.Kind() == Generalized && s.RemoteLabel() == 0 {
		s.remote.learnAGI(m.FEC.AI, s.AI)
	}
	if s.Side != Standard {
		t.AnswerRequest(s, false) // An ms-pw segment has its label from the start, or never.
	}
}

// receiveAbort applies a Label Abort Request (RFC 5036 A.1.3).
func (t *Table) receiveAbort(s *Segment, m *pw.Message) {
	i := slices.IndexFunc(s.local.requests(), func(r labelRequest) bool { return r.id == m.Request })
	if i >= 0 {
		t.decline(s, s.local.requestAnswered(i), pw.RequestAborted) // LAbR.3
	}
}

// AnswerRequest answers each of the peer's pending Label Requests: with our
// Mapping (RFC 5036 A.1.1, LRq.9), or with "no route" if we have none (LRq.5).
// If labelExpected is set, each first waits up to requestTime for a label.
func (t *Table) AnswerRequest(s *Segment, labelExpected bool) {
	if s.local.state == Advertised && s.RequestPending() {
		t.answerWithMapping(s, s.nextTurn())
		s.local.repeated(t.Now())
	}
	for s.RequestPending() {
		deadline := s.local.requests()[0].received + requestTime
		if labelExpected && t.Now() < deadline {
			s.owner.SetTimer(deadline)
			return
		}
		t.decline(s, s.local.requestAnswered(0), pw.NoRoute)
	}
}

// answerWithMapping sends our Mapping once for each pending Label Request, and returns whether it sent any.
// On FEC 128, a Request with another PW type asks for a pseudowire that we do not have.
func (t *Table) answerWithMapping(s *Segment, when turn) (sent bool) {
	for s.RequestPending() {
		r := s.local.requestAnswered(0)
		if s.Kind() == PWid && !sameType(r.typ, s.local.mapping.FEC.Type) {
			t.decline(s, r, pw.NoRoute)
			continue
		}
		t.sendMapping(s, r.id, when)
		sent = true
	}
	return sent
}

// declineRequests answers every pending Label Request with a Notification.
func (t *Table) declineRequests(s *Segment, code pw.Code) {
	for s.RequestPending() {
		t.decline(s, s.local.requestAnswered(0), code)
	}
}

func (t *Table) decline(s *Segment, r labelRequest, code pw.Code) {
	t.send(s, pw.Message{Kind: pw.KindNotification, Peer: s.Peer, Code: code, Request: r.id}, afterCommit)
	if code == pw.NoLabelResources {
		s.peer.nextLabelCheck = t.Now() + noLabelRetry
	}
}

// announceFreeLabels tells a peer that we have labels again. It sends no Label Request until then (RFC 5036 §3.5.8.1).
func (t *Table) announceFreeLabels(p *Peer) {
	if p.nextLabelCheck == 0 || t.Now() < p.nextLabelCheck {
		return
	}
	if !t.labels.HasFree(p.Config.Address, t.Now()) {
		p.nextLabelCheck = t.Now() + noLabelRetry
		return
	}
	p.nextLabelCheck = 0
	t.sendTo(p, pw.Message{Kind: pw.KindNotification, Peer: p.Config.Address, Code: pw.LabelsAvailable}, afterCommit)
}

// Request asks the peer for its Mapping (RFC 8077 §7.3), unless we have asked within requestTime.
// If the owner knows no PW type, it gives zero, and the Request is for Ethernet.
func (t *Table) Request(s *Segment, typ pw.Type) {
	if s.Kind() == Static || !s.peer.Up() || t.Now() < s.remote.nextRequest {
		return
	}
	s.remote.request(t.Now())
	if released := s.remote.released; released != nil {
		s.peer.requested[released.Label] = s
	}
	// A Request has the identifiers of the Mapping that it asks for, in the peer's own form if we have seen that.
	known := s.RemoteFEC()
	if refused := s.peer.refusalOf(s); refused != nil {
		known = refused.mapping.FEC
	}
	fec := s.FEC(cmp.Or(typ, known.Type, pw.Ethernet), true)
	fec.AI = cmp.Or(known.AI, fec.AI.Swapped())
	t.send(s, pw.Message{Kind: pw.KindRequest, Peer: s.Peer, Mapping: pw.Mapping{FEC: fec}}, afterCommit)
}

// RequestIfRefused asks for the Mapping of a segment that has just been opened, if we may have released it for want of an owner.
func (t *Table) RequestIfRefused(s *Segment, typ pw.Type) {
	mayBeRefused := s.peer.refusals.incomplete || s.peer.refusalOf(s) != nil
	if s.RemoteLabel() == 0 && mayBeRefused {
		t.Request(s, typ)
	}
}

func (p *Peer) forgetRequest(s *Segment) {
	if released := s.remote.released; released != nil && p.requested[released.Label] == s {
		delete(p.requested, released.Label)
	}
}
