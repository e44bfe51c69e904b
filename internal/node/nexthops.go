package node

import (
	"net/netip"
	"time"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/stitch"
)

const (
	// maxMisses is how many ARP requests in a row a next hop may leave unanswered.
	maxMisses = 3
	// retryInterval is the time between requests while the answer is in doubt, or a takeover depends on it.
	retryInterval = 90 * time.Millisecond
	// settledInterval is the time between requests to a next hop that answers, or has long been silent.
	settledInterval = time.Second
)

// nextHopChecks asks next hops by ARP whether they still hear this machine. The kernel's neighbour table
// would take half a minute to find a link that has failed with its carrier up, or a peer that has died.
type nextHopChecks struct {
	arp    *arpListener
	checks map[pw.Exit]*nextHopCheck
}

type nextHopCheck struct {
	neighbour neighbour
	asked     time.Time
	misses    int // It counts the requests since the last answer, and starts at maxMisses.
	requests  int
	round     time.Time // It was last wanted in the round that began then.
}

// checkRound is one look at the kernel.
type checkRound struct {
	*nextHopChecks
	began  time.Time
	kernel stitch.State
	own    *ownAddresses
	urgent bool // A takeover depends on the answers.
}

func (c *nextHopChecks) begin(kernel stitch.State, own *ownAddresses, urgent bool) checkRound {
	return checkRound{nextHopChecks: c, began: time.Now(), kernel: kernel, own: own, urgent: urgent}
}

// resolves reports whether a tunnel has a next hop and labels. Only the leader can confirm those by the echo.
func resolves(t pw.TunnelState) bool { return t.Fault == "" || t.Unconfirmed }

// reaches checks a peer's next hops, and reports whether the tunnel resolves and one of them has lately answered.
// An answer also renews the kernel's own entry, so a tunnel that had failed for lack of one comes back at once.
func (r checkRound) reaches(peer pw.RouterID) bool {
	tunnel := r.kernel.Tunnels[peer]
	exits := tunnel.Exits
	if len(exits) == 0 && tunnel.Interface != "" {
		exits = []pw.Exit{{Interface: tunnel.Interface, NextHop: tunnel.NextHop}}
	}
	answered := false
	for _, exit := range exits {
		answers := r.answers(exit)
		answered = answered || answers
	}
	return resolves(tunnel) && answered
}

func (r checkRound) answers(exit pw.Exit) bool {
	if !exit.NextHop.Is4() {
		return true // The kernel's Neighbour Discovery is all that we have.
	}
	check := r.checks[exit]
	if check == nil {
		check = &nextHopCheck{misses: maxMisses}
		r.checks[exit] = check
	}
	if !check.round.Equal(r.began) {
		check.round = r.began
		r.advance(exit, check)
	}
	return check.misses < maxMisses
}

// advance notes whether the last request was answered, and sends another if one is due.
func (r checkRound) advance(exit pw.Exit, check *nextHopCheck) {
	if r.arp.heard(check.neighbour).After(check.asked) {
		check.misses = 0
	}
	inDoubt := check.requests < maxMisses || check.misses > 0 && check.misses < maxMisses
	interval := settledInterval
	if inDoubt || r.urgent {
		interval = retryInterval
	}
	if time.Since(check.asked) < interval {
		return
	}
	source := netip.IPv4Unspecified() // This makes the request a probe (RFC 5227 §2.1.1), for a link on which we have no address.
	if ours := r.own.onExit(exit); len(ours) > 0 {
		source = ours[0]
	}
	check.asked = time.Now()
	check.requests++
	check.misses = min(check.misses+1, maxMisses)
	asked := r.arp.ask(exit.Interface, source, exit.NextHop)
	if asked != check.neighbour {
		r.arp.forget(check.neighbour)
		check.neighbour = asked
	}
}

// end forgets the next hops that this round has not wanted, so that no old answer counts later.
func (r checkRound) end() {
	for exit, check := range r.checks {
		if !check.round.Equal(r.began) {
			r.arp.forget(check.neighbour)
			delete(r.checks, exit)
		}
	}
}
