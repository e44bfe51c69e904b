package upe

import (
	"fmt"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
	"github.com/mspw/mspw/internal/segment"
)

// A path fits if each of its tunnels carries a frame of the signalled MTU (draft §9.1.2).
// A path that is too small is used only while no other fits.

// overhead returns how many bytes a path, or a forward Mapping's, puts before the customer's packet. It is for the direction that has more.
func (w *pseudowire) overhead(s *segment.Segment) int {
	ours, theirs := w.offer.mapping, s.Tx()
	return max(w.encapsulation(ours, theirs).Overhead(), w.encapsulation(theirs, ours).Overhead())
}

// packetSize returns the size that a path's tunnels must carry.
func (w *pseudowire) packetSize(s *segment.Segment) pw.PacketSize {
	return pw.NewPacketSize(int(w.offer.mtu) + w.overhead(s))
}

func (w *pseudowire) fits(s *segment.Segment) bool {
	size := s.Summary().Smallest.Size
	// Most tunnels have room to spare, which is quicker to see than the exact overhead.
	return size == 0 || int(size) >= int(w.offer.mtu)+pw.MaxOverhead || size.Carries(w.packetSize(s))
}

// wouldLoseMTU reports whether a move to a path would leave a good one that fits for one that does not.
func (w *pseudowire) wouldLoseMTU(to *segment.Segment) bool {
	return !w.fits(to) && w.usable(w.active) && !w.active.Unconfirmed() && w.fits(w.active)
}

// moveToPathThatFits moves the traffic, or asks the far end to, if the active path does not fit and another does.
// We try each path only once, since the far end may know of a fault or a smaller tunnel on it, and would move back.
func (w *pseudowire) moveToPathThatFits() {
	if !w.usable(w.triedForMTU) || w.everyPathFits() {
		w.triedForMTU = nil
	}
	if !w.usable(w.active) || w.fits(w.active) {
		return
	}
	for s := range w.paths {
		if s != w.triedForMTU && w.proven(s) && w.fits(s) {
			w.triedForMTU = s
			w.role.prefer(s)
			return
		}
	}
}

func (w *pseudowire) everyPathFits() bool {
	for s := range w.paths {
		if !w.fits(s) {
			return false
		}
	}
	return true
}

// pathMTU returns the largest MTU that a path carries, or zero if that is not known.
func (w *pseudowire) pathMTU(s *segment.Segment) int {
	size := s.Summary().Smallest.Size
	if size == 0 || s.TxLabel() == 0 {
		return 0
	}
	return max(int(size)-w.overhead(s), 0)
}

// mtuCondition says which hop of a path is too small. It is the zero value if the path fits.
func (w *pseudowire) mtuCondition(s *segment.Segment) report.Condition {
	if w.fits(s) {
		return report.Condition{}
	}
	hop, mtu := s.Summary().Smallest, w.pathMTU(s)
	largestFrame := mtu + pw.Encapsulation{Type: w.offer.frameType()}.FrameHeader()
	reason := fmt.Sprintf("the tunnel from %v to %v is too small for MTU %d: it carries MTU %d, or frames of %d bytes; raise its link's MTU by %d",
		hop.From, hop.To, w.offer.mtu, mtu, largestFrame, w.packetSize(s)-hop.Size)
	return report.Condition{State: report.Up, Cause: report.SmallMTU, At: hop.From, Reason: reason}
}
