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
		State: string(nonExistent), Since: p.since, MD5: p.password != "",
		Sent: p.sent.Load(), Received: p.received.Load(), Flaps: p.flaps, Refusals: p.refusals,
	}
	if p.adjacency != nil {
		if info.Role = "passive"; p.active() {
			info.Role = "active"
		}
	}
	if s := p.session; s != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		info.State, info.KeepAlive, info.Capabilities = string(operational), config.Duration(s.hold), names(s.capabilities)
		info.Addresses, info.LastError = s.addresses, cmp.Or(s.lastError, p.lastError)
		return info
	}
	if p.attempt != nil {
		info.State = string(p.attempt.state)
	}
	info.LastError = p.obstacle()
	if p.lastError != "" && info.LastError != "" {
		info.LastError = p.lastError + "; " + info.LastError
	}
	info.LastError = cmp.Or(info.LastError, p.lastError, "connecting")
	return info
}

// obstacle returns what keeps the session down now, if the last error may not say it.
func (p *peer) obstacle() string {
	switch {
	case p.keyFault != nil:
		return p.keyFault.Error()
	case p.sendFault != nil:
		return fmt.Sprintf("cannot send Hellos from %s to %s: %v", p.speaker.config.RouterID, p.id, p.sendFault)
	case p.adjacency == nil:
		text := fmt.Sprintf("no Hellos heard from %s: it must be reachable and have %s as a peer", p.id, p.speaker.config.RouterID)
		if u := &p.speaker.uninvited; time.Since(u.heard) < helloHold && p.speaker.peers[u.source] == nil {
			text += fmt.Sprintf(" (Hellos come from %s, which is not a peer)", u.source)
		}
		return text
	case p.backOff > 0:
		return fmt.Sprintf("trying again in %s", max(0, time.Until(p.attempted.Add(p.backOff))).Round(time.Second))
	case !p.active() && p.attempt == nil && time.Since(later(p.adjacency.formed, later(p.since, p.attempted))) > lastRetry:
		return fmt.Sprintf("its Hellos are heard, but no TCP connection comes from %s: %s", p.transport, p.silenceHint())
	}
	return ""
}

// silenceHint explains TCP's silence. The kernel drops a segment with the wrong signature, and tells nobody.
func (p *peer) silenceHint() string {
	cause := "it may want a TCP MD5 password (we have none)"
	if p.password != "" {
		cause = "its TCP MD5 password may differ from ours or be missing"
	}
	return fmt.Sprintf("%s, or port %d is filtered", cause, p.speaker.config.Port)
}

func names(c pw.Capabilities) (list []string) {
	for _, capability := range []struct {
		name      string
		announced bool
	}{{"ms-pw", c.MultiSegment}, {"typed-wildcard", c.TypedWildcard}, {"end-of-lib", c.EndOfLIB}, {"graceful-restart", c.Restart.Capable}} {
		if capability.announced {
			list = append(list, capability.name)
		}
	}
	return list
}
