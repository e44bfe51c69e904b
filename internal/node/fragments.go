package node

import (
	"cmp"
	"time"

	"github.com/mspw/mspw/internal/report"
)

// fragmentsShownFor is how long after the last fragment a pseudowire still says that its peer fragments.
const fragmentsShownFor = 5 * time.Minute

const fragmentsReason = "the peer fragments large frames (RFC 4623), and mspw drops the pieces: " +
	"raise the MTU of the peer's tunnel, or lower the customer's MTU, so that frames fit whole"

// describeFragments adds what only the data plane knows to a pseudowire's report: that its large frames arrive in pieces.
func (n *node) describeFragments(p *report.Pseudowire) {
	if p.State == report.Up && !n.Witness {
		addFragmentsReason(p, n.plane.LastFragment(p.Config.Attachment()))
	}
}

// addFragmentsReason keeps a cause that the pseudowire has already, such as the small MTU that makes the peer fragment.
func addFragmentsReason(p *report.Pseudowire, lastFragment time.Time) {
	if time.Since(lastFragment) > fragmentsShownFor {
		return
	}
	if p.Cause == "" {
		p.Cause = report.PeerFragments
		p.At = cmp.Or(p.Remote.Address, p.Config.Remote)
	}
	if p.Reason != "" {
		p.Reason += "; "
	}
	p.Reason += fragmentsReason
}
