package e2e

import (
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/lab/nstest"
	"github.com/mspw/mspw/internal/lab/tshark"
	"github.com/mspw/mspw/internal/ldp/ldptest"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

func TestServiceTagsAtTheTwoEnds(t *testing.T) {
	n := newLab(t).Pair(lab.Direct).Up()
	n.CE1.SetCircuitMTU(9000)
	n.CE2.SetCircuitMTU(9000)
	for _, c := range []struct {
		one, two  string
		near, far []pw.VLAN
	}{
		{"--vlan 10", "--vlan 20", []pw.VLAN{10, 7}, []pw.VLAN{20, 7}},
		{"--vlan 10", "", []pw.VLAN{10, 7}, []pw.VLAN{7}},
		{"--type ethernet-tagged --vlan 10", "--type ethernet-tagged --vlan 20", []pw.VLAN{10}, []pw.VLAN{20}},
		{"--type ethernet-tagged --vlan 10 --request-vlan", "--type ethernet-tagged", []pw.VLAN{10}, nil},
	} {
		n.AddEnd(n.U1, "acme", "--signaling pwid --id 1", c.one)
		n.AddEnd(n.U2, "acme", "--signaling pwid --id 1", c.two)
		n.WaitUp("acme")
		crosses(t, n.CE1, n.CE2, lab.NewFrame(8996, c.near...), c.far...)
		crosses(t, n.CE2, n.CE1, lab.NewFrame(8996, c.far...), c.near...)
		n.U1.Run("pw delete acme")
		n.U2.Run("pw delete acme")
	}

	n.Add("acme", "--signaling pwid --id 1")
	carries(n, "acme")
	const stp, lacp, lldp = 0x00, 0x02, 0x0E
	for last, etherType := range map[byte]uint16{stp: 100, lacp: 0x8809, lldp: 0x88CC} {
		frame := lab.NewFrame(100)
		frame.Destination, frame.Type = net.HardwareAddr{0x01, 0x80, 0xC2, 0, 0, last}, etherType
		crosses(t, n.CE1, n.CE2, frame)
	}
}

// Flow labels are negotiated for each direction, here through an S-PE, which knows nothing of them.
func TestFlowLabelsAndSequenceNumbers(t *testing.T) {
	n := oneSPE(newLab(t)).Up()
	nstest.NeedTool(t, "tshark")
	s := n.S[0]
	s.Run("switch add p1", addSegment(n.U1, s, "pwid", 1), addSegment(n.U2, s, "aii", 1))
	n.U1.Run("pw set p1 --sequencing --flow-label both")
	n.U2.Run("pw set p1 --sequencing --flow-label receive")
	n.U1.WaitPseudowire("p1", "told of flow labels", func(p report.Pseudowire) bool { return p.Remote.FlowLabel == "receive" })
	n.U2.WaitPseudowire("p1", "told of flow labels", func(p report.Pseudowire) bool { return p.Remote.FlowLabel == "transmit,receive" })
	capture := tshark.RecordLink(n.Link(s, n.U2))
	carriesVLAN(t, n, 1)
	carriesVLAN(t, n, 1)
	// The echo's probes have a GAL.
	equal(t, "bottom-of-stack bits and sequence numbers",
		capture.Decode("mpls && !(mpls.label == 13)", "-dmpls.label==16-1048575,pwethcw", "mpls.bottom", "pweth.cw.sequence_number"), []string{"0,1 1", "1 1", "0,1 2", "1 2"})
}

func TestFarEndFaultTakesThePortDown(t *testing.T) {
	for _, statusTLV := range []string{"on", "off"} {
		t.Run("status TLV "+statusTLV, func(t *testing.T) {
			n := working(newLab(t).Pair(lab.Direct), "--signaling pwid --propagate-fault --status-tlv", statusTLV)
			carrier := func(want bool) {
				n.Wait(fmt.Sprint("ce1's carrier to be ", want), func() error {
					if flags := n.CE1.Interface(lab.CustomerInterface).Flags; flags&net.FlagRunning != 0 != want {
						return fmt.Errorf("it has %v", flags)
					}
					return nil
				})
			}
			n.Must(n.CE2.SetUp(lab.CustomerInterface, false))
			carrier(false)
			n.U1.WaitDown("acme", report.RemoteFault)
			n.Must(n.CE2.SetUp(lab.CustomerInterface, true))
			carrier(true)
			carries(n, "acme")
		})
	}
}

func TestIPPseudowire(t *testing.T) {
	n := newLab(t).Pair(lab.Direct).Up()
	var tuns []*os.File
	for _, u := range []*lab.PE{n.U1, n.U2} {
		n.Must(u.Do(func() error {
			fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
			n.Must(err)
			request, err := unix.NewIfreq("tun0")
			n.Must(err)
			request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
			err = unix.IoctlIfreq(fd, unix.TUNSETIFF, request)
			tun := os.NewFile(uintptr(fd), "tun0")
			tuns = append(tuns, tun)
			t.Cleanup(func() { tun.Close() })
			return errors.Join(err, u.SetUp("tun0", true))
		}))
		u.Run("pw add ip --signaling pwid --id 1 --type ip --interface tun0 --remote", n.Far(u).ID)
	}
	n.WaitUp("ip")
	packet := ldptest.Hex("4500001c 00000000 40110000 cb007101 cb007102 00090009 00080000")
	for range 2 {
		_, err := tuns[0].Write(packet)
		n.Must(errors.Join(err, tuns[1].SetReadDeadline(time.Now().Add(lab.Patience))))
		got := make([]byte, 100)
		size, err := tuns[1].Read(got)
		n.Must(err)
		equal(t, "the packet", got[:size], packet)
		slices.Reverse(tuns)
	}
}
