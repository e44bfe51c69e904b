package node

import (
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/stitch"
)

const (
	// lossConfirmTime lets the echo try once more after the peer has answered, in case the link has only just come back.
	lossConfirmTime = config.DefaultEcho + 50*time.Millisecond
	// forgetLossTime is more than a new leader's echo needs to fail.
	forgetLossTime = 10 * time.Second
)

// labelLosses finds the peers that this leader reaches by IP but not with labels. Another member cannot check
// that, since the echo's answers go to the leader. It can only be tried, and each member is tried once.
type labelLosses map[pw.RouterID]*labelLoss

type labelLoss struct {
	asked    time.Time // A KeepAlive was sent then, after the echo had failed.
	answered time.Time // The peer's TCP was then found to have acknowledged it.
	// confirmed is when this member or a later leader last lacked the peer. It is zero until the loss is certain.
	confirmed time.Time
}

// check reports whether the leader's echo to a peer fails although the peer answers on its LDP session.
func (losses labelLosses) check(l *leader, peer pw.RouterID, kernel stitch.State) bool {
	echo := kernel.Echoes[peer].Verdict
	loss := losses[peer]
	switch {
	case echo == pw.Working, loss != nil && loss.confirmed.IsZero() && echo != pw.Failed:
		delete(losses, peer)
	case echo != pw.Failed:
	case loss == nil:
		losses[peer] = &labelLoss{asked: time.Now()}
		l.speaker.SendKeepAlive(peer)
	case loss.answered.IsZero():
		if l.speaker.AcknowledgedSince(peer, loss.asked) {
			loss.answered = time.Now()
		}
	case time.Since(loss.answered) > lossConfirmTime:
		loss.confirmed = time.Now()
		return true
	}
	return false
}

// remembers reports whether this follower has itself lost the labelled packets that the leader now loses.
func (losses labelLosses) remembers(peer pw.RouterID, leaderLoses bool) bool {
	loss := losses[peer]
	if loss == nil || time.Since(loss.confirmed) > forgetLossTime {
		delete(losses, peer)
		return false
	}
	if leaderLoses {
		loss.confirmed = time.Now()
	}
	return leaderLoses
}
