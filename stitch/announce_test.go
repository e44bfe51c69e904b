package stitch

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/pw"
)

// rarpFrom spells an announcement out, so that the tests do not rely on the code that builds it.
func rarpFrom(a RemoteMAC) []byte {
	frame := slices.Concat([]byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}, a.MAC[:], []byte{0x80, 0x35, 0, 1, 8, 0, 6, 4, 0, 3},
		a.MAC[:], word32(0), a.MAC[:], word32(0), []byte("mspw"), make([]byte, 14))
	if a.TPID == 0 {
		return frame
	}
	return tagged(frame, a.TPID, uint16(a.VLAN))
}

func TestAnnouncementsLeaveButDoNotCross(t *testing.T) {
	r := newLearningRig(t, wholePort)
	for i, host := range []RemoteMAC{farHost(1, 0), farHost(2, 7), {"ce", unix.ETH_P_8021AD, 8, hostMAC(3)}} {
		must(t, errors.Join(r.ForgetRemoteMACs(), r.AddRemoteMACs([]RemoteMAC{host})))
		must(t, errors.Join(r.AnnounceMACs([]string{"other"}), r.AnnounceMACs([]string{"ce", "ce"})))
		r.ce.expect(rarpFrom(host))

		r.ce.send(rarpFrom(host))
		r.awaitDrops("host_frame", uint64(i+1))
		r.expectMACs(host)
	}
	customers := slices.Concat(rarpFrom(farHost(4, 0))[:42], make([]byte, 18))
	r.ce.send(customers)
	r.west.expectLabelled(bottom(200, 255), customers)

	// The egress filter stops a daemon that was frozen after its own look at the lease.
	r.Renew(time.Time{})
	wantError(t, r.AnnounceMACs([]string{"ce"}), "no lease")
	err := unix.Sendto(r.kernel.announcements, rarpFrom(farHost(1, 0)), 0, &unix.SockaddrLinklayer{Ifindex: r.link("ce").Attrs().Index})
	must(t, errors.Join(differ(errors.Is(err, unix.ENOBUFS), true), differ(r.Drops()["not_leader"], 1)))
	r.RenewForever()
	r.expectOnlyThePseudowire()
}

func TestAnnouncementsPassASlowPortAndBrokenOnes(t *testing.T) {
	const count = 1000
	r := newLearningRig(t, wholePort)
	hosts := farHosts(count, 0)
	r.plugCustomer("off")
	dark := r.plugCustomer("dark")
	must(t, errors.Join(r.net.SetUp("off", false), dark.net.SetUp("eth0", false)))
	eventually(t, func() error { return differ(r.link("dark").Attrs().RawFlags&unix.IFF_RUNNING, 0) })
	for _, name := range []string{"off", "dark", "missing"} {
		r.apply(pw.Forwarding{Circuits: []pw.Circuit{{Attachment: pw.Attachment{Interface: name}}}})
		hosts = append(hosts, RemoteMAC{Interface: name, MAC: hostMAC(1)})
	}
	must(t, r.AddRemoteMACs(hosts))

	// The port sends 5,000 frames a second, and its queue holds 50.
	port := r.link("ce").Attrs()
	must(t, r.net.Netlink.QdiscAdd(&netlink.Tbf{
		QdiscAttrs: netlink.QdiscAttrs{LinkIndex: port.Index, Parent: netlink.HANDLE_ROOT},
		Rate:       5000 * 60, Limit: 50 * 60, Buffer: netlink.Xmittime(5000*60, 10*60),
	}))
	wantError(t, r.AnnounceMACs([]string{"off", "dark", "missing", "ce"}), "on off: network is down (and 2 more)")
	eventually(t, func() error {
		return differ(r.link("ce").Attrs().Statistics.TxPackets-port.Statistics.TxPackets, count)
	})
}
