package speaker

import (
	"cmp"
	"fmt"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

func (p *peer) info() report.Session {
	info := report.Session{
		State:    string(nonExistent),
		Since:    p.since,
		MD5:      p.config.Password != "",
		Sent:     p.sent.Load(),
		Received: p.received.Load(),
		Flaps:    p.flaps,
		Refusals: p.refusals,

		LocalAddress:  p.config.LocalAddress,
		HelloInterval: config.Duration(p.helloInterval().Round(time.Millisecond)),
	}
	if p.adjacency != nil {
		info.TransportAddress = p.transport
		info.HelloSource = p.adjacency.source
		info.HelloHold = config.Duration(p.hold())
		info.Role = "passive"
		if p.active() {
			info.Role = "active"
		}
	}
	if s := p.session; s != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		info.State = string(operational)
		info.KeepAlive = config.Duration(s.hold)
		info.Capabilities = capabilityNames(s.capabilities)
		info.Addresses = s.addresses
		info.Announced = s.announced
		info.LastError = cmp.Or(s.lastError, p.lastError)
		return info
	}
	if p.attempt != nil {
		info.State = string(p.attempt.state)
	}
	info.LastError = p.whyDown()
	if p.lastError != "" && info.LastError != "" {
		info.LastError = p.lastError + "; " + info.LastError
	}
	info.LastError = cmp.Or(info.LastError, p.lastError, "connecting")
	return info
}

// whyDown returns what keeps the session down now, which lastError may not say. It returns "" if it knows no cause.
func (p *peer) whyDown() string {
	switch {
	case p.endpoint == nil:
		return fmt.Sprintf("cannot use the local address: %v", p.endpointError)
	case p.passwordError != nil:
		return p.passwordError.Error()
	case p.helloError != nil:
		return fmt.Sprintf("cannot send Hellos from %s to %s: %v; the first must be an address of this machine, and the second must have a route",
			p.config.LocalAddress, p.config.helloTarget(), p.helloError)
	case p.adjacency == nil:
		return p.whyNoHellos()
	case p.backOff > 0:
		return fmt.Sprintf("trying again in %s", max(0, time.Until(p.attemptEnded.Add(p.backOff))).Round(time.Second))
	case p.adjacency.lastHello.Before(p.since) && time.Since(p.since) > maxRetryInterval:
		return fmt.Sprintf("no Hello has come from %s since the session ended", p.id)
	case !p.active() && p.attempt == nil && time.Since(p.waitingSince()) > maxRetryInterval:
		return fmt.Sprintf("its Hellos are heard, but no TCP connection comes from %s: %s", p.transport, p.noTCPHint())
	}
	return ""
}

func (p *peer) whyNoHellos() string {
	text := fmt.Sprintf("no Hellos heard from %s: it must be reachable and have %s as a peer", p.config.helloTarget(), p.speaker.config.RouterID)
	if local := p.config.LocalAddress; local != p.speaker.config.RouterID {
		text += fmt.Sprintf(" at %s", local)
	}
	u := &p.speaker.ignored
	switch {
	case time.Since(u.lastHello) >= defaultHold || p.speaker.peers[u.lastLSR] != nil:
		return text
	case u.lastLSR != u.lastSource:
		return text + fmt.Sprintf(" (Hellos come from %s with the LSR ID %s, which is not a peer)", u.lastSource, u.lastLSR)
	}
	return text + fmt.Sprintf(" (Hellos come from %s, which is not a peer)", u.lastSource)
}

// waitingSince returns when we began to wait for the peer to connect. The peer must have an adjacency.
func (p *peer) waitingSince() time.Time {
	return later(p.adjacency.formed, later(p.since, p.attemptEnded))
}

// noTCPHint lists the likely reasons why Hellos arrive but TCP does not.
// We cannot tell which it is, because the kernel silently drops a segment with a wrong MD5 signature.
func (p *peer) noTCPHint() string {
	cause := "it may want a TCP MD5 password (we have none)"
	if p.config.Password != "" {
		cause = "its TCP MD5 password may differ from ours or be missing"
	}
	hint := fmt.Sprintf("%s, or port %d is filtered", cause, p.speaker.config.Port)
	if p.config.LocalAddress != p.speaker.config.RouterID {
		hint += ", or it needs a local address too (--local-address on an mspw)"
	}
	return hint
}

func capabilityNames(c pw.Capabilities) (list []string) {
	for _, capability := range []struct {
		name      string
		announced bool
	}{
		{"ms-pw", c.MultiSegment},
		{"typed-wildcard", c.TypedWildcard},
		{"end-of-lib", c.EndOfLIB},
		{"graceful-restart", c.Restart.Capable},
		{"tunnel-echo", c.Echo},
		{"path-summary", c.PathSummary},
	} {
		if capability.announced {
			list = append(list, capability.name)
		}
	}
	return list
}
