package e2e

import (
	"slices"
	"testing"

	"github.com/mspw/mspw/internal/lab/nstest"
	"github.com/mspw/mspw/internal/lab/tshark"
)

// A router that has agreed to flow labels takes the word below the pseudowire's label for one, in probes too (RFC 6391 §7).
func TestProbesHaveTheAgreedFlowLabel(t *testing.T) {
	n := oneSPE(newLab(t)).Up()
	nstest.NeedTool(t, "tshark")
	s := n.S[0]
	s.Run("switch add p1", pwid(n.U1.ID, 1), pwid(n.U2.ID, 1))
	capture := tshark.RecordLink(n.Link(n.U1, s))
	n.U1.Run("pw add p1 --signaling pwid --interface ce1 --id 1 --flow-label both --remote", s.ID, vccvBFD)
	n.U2.Run("pw add p1 --signaling pwid --interface ce2 --id 1 --flow-label both --remote", s.ID, vccvBFD)
	waitForVCCVBFD(n.U1, "p1")
	n.U1.Run("pw trace p1", longTimeout)

	seen := capture.Decode("mpls && (bfd.version || mpls_echo.version)", "mpls.bottom", "mpls_echo.return_code")
	slices.Sort(seen)
	equal(t, "the stacks of BFD, of the requests, and of each PE's reply", slices.Compact(seen), []string{"0,1", "0,1 0", "0,1 3", "0,1 8"})
}
