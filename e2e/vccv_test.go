package e2e

import (
	"encoding/hex"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/lab/inspect"
	"github.com/mspw/mspw/internal/lab/nstest"
	"github.com/mspw/mspw/internal/lab/tshark"
	"github.com/mspw/mspw/internal/ldp/ldptest"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// vccvBFD is slow, so that a busy machine is not taken for a failure.
const vccvBFD = "--vccv-bfd 300ms"

// waitForVCCVBFD waits until a pseudowire is up with no reservation, and so is the BFD session of each of its paths.
func waitForVCCVBFD(u *lab.PE, name string) report.Pseudowire {
	return u.WaitPseudowire(name, "watched by VCCV BFD", func(p report.Pseudowire) bool {
		unwatched := func(path report.Path) bool {
			return path.VCCVBFD != "up" || !slices.Contains(path.WatchedBy, "vccv-bfd")
		}
		return p.State == report.Up && p.Cause == "" && !slices.ContainsFunc(p.Paths, unwatched)
	})
}

func TestVCCVBFDThroughSwitches(t *testing.T) {
	n := newLab(t).Line(lab.Direct).Up()
	nstest.NeedTool(t, "tshark")
	names := slices.DeleteFunc(addEveryKind(n), func(name string) bool { return strings.HasPrefix(name, "mixed") })
	defer noProbeReaches(t, n)()
	for _, name := range names {
		distance := map[string]string{"static-off": "--ttl 3"}[name]
		n.U1.Run("pw set", name, vccvBFD, distance)
		n.U2.Run("pw set", name, vccvBFD, distance)
	}
	capture := tshark.RecordLink(n.Link(n.U1, n.S[0]))
	for _, name := range names {
		waitForVCCVBFD(n.U1, name)
		waitForVCCVBFD(n.U2, name)
	}

	// A session that is turned off, or whose daemon is stopped, is no failure at the far end.
	n.U2.Run("pw set static-on --vccv-bfd 0")
	turnedOff := func(p report.Pseudowire) bool {
		return p.State == report.Up && strings.Contains(p.Paths[0].VCCVBFDReason, "turned BFD off")
	}
	n.U1.WaitPseudowire("static-on", "up without BFD", turnedOff)
	n.U2.Stop()
	n.U1.WaitPseudowire("static-off", "up without BFD", turnedOff)
	n.U2.Start()
	waitForVCCVBFD(n.U1, "static-off")

	seen := capture.Decode("bfd.version == 1 && !_ws.malformed && !(_ws.expert.severity >= warning)",
		"-oip.check_checksum:TRUE", "-oudp.check_checksum:TRUE", "mpls.ttl", "pwach.channel_type", "ip.dst", "ip.ttl", "udp.dstport")
	slices.Sort(seen)
	equal(t, "BFD packets, as they arrive and as they leave", slices.Compact(seen),
		[]string{"1  127.0.0.1 255 3784", "253 0x0007", "255 0x0007", "3  127.0.0.1 255 3784"})
}

// The failure is one label's entry at one S-PE, so LDP and every tunnel stay healthy.
func TestVCCVBFDMovesToTheBackup(t *testing.T) {
	for _, controlWord := range []string{"on", "off"} {
		t.Run("control word "+controlWord, func(t *testing.T) {
			n := newLab(t).TwoAS(lab.Direct)
			protected(n, "--echo off", vccvBFD, "--control-word", controlWord)
			waitForVCCVBFD(n.U1, "acme")
			waitForVCCVBFD(n.U2, "acme")
			primary, backup := n.WaitProtected("acme")
			// Or the two diagonal links could make a new pair.
			n.Link(n.ByID(primary.Hops[0]), n.ByID(backup.Hops[1])).Cut()
			n.Link(n.ByID(backup.Hops[0]), n.ByID(primary.Hops[1])).Cut()

			undo := inspect.RemoveEntry(n.ByID(primary.Hops[1]), n.U1.Segments(primary)[1].Forward)
			waitOn(n, backup.Hops)
			carries(n, "acme")
			n.U2.WaitPseudowire("acme", "without its first path", func(p report.Pseudowire) bool {
				return slices.ContainsFunc(p.Paths, func(path report.Path) bool { return path.Cause == report.VCCVBFDDown && path.VCCVBFD != "up" })
			})
			undo()
			n.WaitProtected("acme")
			waitForVCCVBFD(n.U2, "acme")
		})
	}
}

// The far ends have one pseudowire each, and the one that stands by delivers no frames.
func TestVCCVBFDWatchesAFarEndThatStandsBy(t *testing.T) {
	l := newLab(t)
	u1, u2, u3 := l.PE("u1", lab.ID(1), lab.West), l.PE("u2", lab.ID(2), lab.West), l.PE("u3", lab.ID(3), lab.West)
	l.Connect(u1, u2)
	l.Connect(u1, u3)
	l.Customer("ce1", u1)
	l.Customer("ce2", u2, u3)
	l.Start()
	l.AddPeers()
	u1.Run("pw add acme --signaling pwid --interface ce1 --id 1 --remote 198.51.100.2 --backup-remote 198.51.100.3", vccvBFD)
	for _, pe := range []*lab.PE{u2, u3} {
		pe.Run("pw add acme --signaling pwid --interface ce2 --id 1 --remote 198.51.100.1", vccvBFD)
	}
	u3.WaitPseudowire("acme", "standing by, with BFD up", func(p report.Pseudowire) bool {
		return p.State == report.Standby && p.Paths[0].VCCVBFD == "up"
	})
	u1.WaitPseudowire("acme", "protected", func(p report.Pseudowire) bool { return p.Protection == report.Protected })
}

// controlChannel is a scripted router's end of one pseudowire's control channel. Packets are written in hexadecimal.
type controlChannel struct {
	v        *vendor
	header   lab.Frame
	socket   *lab.PacketSocket
	received chan string // what came with the router's label: its TTL, and what follows
	label    pw.Label    // the label that the PE gave
}

func (v *vendor) controlChannel(pe *lab.PE, own, theirs pw.Label) *controlChannel {
	link := v.l.Link(pe, v.Host)
	c := &controlChannel{v: v, label: theirs, received: make(chan string, 1000), socket: v.OpenSocket(link.Interface(v.Host), lab.ReceiveIncoming)}
	c.header = lab.Frame{Destination: pe.Interface(link.Interface(pe)).HardwareAddr, Source: v.Interface(link.Interface(v.Host)).HardwareAddr, Type: 0x8847}
	const addresses = 12
	c.socket.Each(func(frame []byte) {
		text := hex.EncodeToString(frame[addresses:])
		if strings.HasPrefix(text, fmt.Sprintf("8847%05x", own)) && len(c.received) < cap(c.received) {
			c.received <- text[len("8847fffff1"):]
		}
	})
	return c
}

func (c *controlChannel) send(ttl int, packet string) {
	frame := c.header
	frame.Payload = ldptest.Hex(fmt.Sprintf("%05x1%02x", c.label, ttl) + packet)
	_, err := c.socket.Write(frame.Bytes())
	c.v.l.Must(err)
}

// expect waits for a packet that starts like the pattern, in which "." is any digit. It returns the rest.
func (c *controlChannel) expect(pattern string) (rest string) {
	c.v.t.Helper()
	pattern = strings.ReplaceAll(pattern, " ", "")
	var others []string
	for timeout := time.After(lab.Patience); ; {
		select {
		case packet := <-c.received:
			if start := regexp.MustCompile("^" + pattern).FindString(packet); start != "" {
				return packet[len(start):]
			}
			others = append(others, packet)
		case <-timeout:
			c.v.t.Fatalf("got no %s, only %q", pattern, slices.Compact(others))
		}
	}
}

// inIP puts a body into an IPv4 packet from the router (RFC 791).
func (c *controlChannel) inIP(protocol int, to, body string) string {
	const header = "4500 %04x 0000 0000 ff%02x %s %08x %s"
	length := 20 + len(ldptest.Hex(body))
	sum := internetChecksum(fmt.Sprintf(header, length, protocol, "0000", uint32(c.v.ID), to))
	return fmt.Sprintf(header, length, protocol, sum, uint32(c.v.ID), to) + body
}

func internetChecksum(text string) string {
	sum := 0
	for word := range slices.Chunk(ldptest.Hex(text), 2) {
		sum += int(word[0])<<8 | int(word[1])
	}
	return fmt.Sprintf("%04x", 0xFFFF-sum%0xFFFF)
}

// ping sends an ICMP echo request to the PE, and expects the reply (RFC 5085 §5.2.1, RFC 792).
func (c *controlChannel) ping(pe *lab.PE, ttl int, ach, replyTTL string) {
	c.v.t.Helper()
	const rest = "1234 0001 6d737077"
	c.send(ttl, ach+c.inIP(1, fmt.Sprintf("%08x", uint32(pe.ID)), "0800"+internetChecksum("0800"+rest)+rest))
	c.expect(fmt.Sprintf("%s %s 4500 0020 .... 0000 ff01 .... %08x %08x 0000 %s %s", replyTTL, ach, uint32(pe.ID), uint32(c.v.ID), internetChecksum(rest), rest))
}

func TestVendorVCCV(t *testing.T) {
	u, _, v := vendorAtEdge(t, pw.Capabilities{})
	nstest.NeedTool(t, "tshark")
	capture := tshark.RecordLink(v.l.Link(u, v.Host))
	const inUDP = "4500 0034 .... 0000 ff11 .... c6336401 7f...... [c-f]... 0ec8 0020 ...."
	for i, c := range []struct {
		offer   uint16 // the router's CC and CV types
		ttl     int    // the router's
		ipACH   string
		ourTTL  string
		wrapped string // what precedes our Control packets (RFC 5885 §3.2)
	}{
		{offer: 0x0115, ttl: 255, ipACH: "10000021", ourTTL: "ff", wrapped: "10000007"},
		{offer: 0x0105, ttl: 7, ipACH: "10000021", ourTTL: "ff", wrapped: "10000021" + inUDP},
		{offer: 0x0405, ttl: 1, ourTTL: "01", wrapped: inUDP},
	} {
		id := pw.ID(i + 1)
		name := fmt.Sprint("p", id)
		theirs := ldptest.Mapping(id, 700+pw.Label(id))
		theirs.Params = theirs.Params.WithUint16(pw.ParamVCCV, c.offer)
		theirs.FEC.ControlWord = c.ipACH != ""
		u.Run("pw add", name, "--signaling pwid --interface ce --vlan", id, "--remote", v.ID, "--id", id, vccvBFD,
			"--control-word", map[bool]string{true: "on", false: "off"}[theirs.FEC.ControlWord])
		ours, err := v.conn.Receive(pw.KindMapping)
		v.l.Must(err)
		equal(t, "the types in common", ours.Params.Uint16(pw.ParamVCCV)&c.offer, c.offer)
		channel := v.controlChannel(u, theirs.Label, ours.Label)
		v.send(theirs)

		// The router's discriminator is 42. It promises a packet only every minute, so the session lasts without any (RFC 5880 §4.1).
		const down, initializing, up, minute, tenMilliseconds = "40", "80", "c0", "03938700", "00002710"
		send := func(state, yours, interval string) {
			control := "20" + state + "0318 0000002a" + yours + interval + tenMilliseconds + "00000000"
			if c.offer&pw.CVBFDRaw != 0 {
				channel.send(c.ttl, "10000007"+control)
			} else {
				channel.send(c.ttl, c.ipACH+channel.inIP(17, "7f123456", "c123 0ec8 0020 0000"+control))
			}
		}
		from := c.ourTTL + c.wrapped
		discriminator := channel.expect(from + "2." + down + "0318")[:8]
		// The PE may send before its kernel has the label's entry, so the router repeats its first packet.
		v.l.Wait("the PE to hear the router", func() error {
			send(down, "00000000", minute)
			if got := channel.expect(from + "2."); !strings.HasPrefix(got, initializing+"0318"+discriminator+"0000002a") {
				return fmt.Errorf("it sends %s", got)
			}
			return nil
		})
		send(up, discriminator, minute)
		channel.expect(from + "20 [ce]0 0318" + discriminator + "0000002a 000493e0 000493e0 00000000")
		equal(t, "the detection time", waitForVCCVBFD(u, name).DetectionMS, 180_000)
		channel.ping(u, c.ttl, c.ipACH, c.ourTTL)

		// Now it promises more, and falls silent.
		send(up, discriminator, tenMilliseconds)
		channel.expect(from + "21" + down + "0318" + discriminator)
		reason := u.WaitDown(name, report.VCCVBFDDown).Paths[0].VCCVBFDReason
		mentions(t, reason, "no BFD packet for 900ms")
		equal(t, "whether the reason names --ttl", strings.Contains(reason, "--ttl"), !theirs.FEC.ControlWord)
		send(initializing, discriminator, minute)
		waitForVCCVBFD(u, name)
	}
	seen := capture.Decode("(bfd.my_discriminator != 42 || icmp.type == 0) && !_ws.malformed", "frame.protocols")
	slices.Sort(seen)
	equal(t, "what tshark sees", slices.Compact(seen), []string{
		"eth:ethertype:mpls:ip:icmp:data", "eth:ethertype:mpls:ip:udp:bfd",
		"eth:ethertype:mpls:pwach:bfd", "eth:ethertype:mpls:pwach:ip:icmp:data", "eth:ethertype:mpls:pwach:ip:udp:bfd",
	})
}

func TestSwitchAnswersICMPPing(t *testing.T) {
	s, a, b := vendorsAcross(t)
	s.Run("switch add p1", pwid(a.ID, 1), pwid(b.ID, 1))
	theirs := ldptest.Mapping(1, 700)
	theirs.Params = theirs.Params.WithUint16(pw.ParamVCCV, 0x0515)
	a.send(theirs)
	b.send(theirs)
	relayed := a.expect(pw.KindMapping, 0)
	equal(t, "the types that are relayed", relayed.Params.Uint16(pw.ParamVCCV), 0x0515)
	a.controlChannel(s, theirs.Label, relayed.Label).ping(s, 1, "10000021", "ff")
}

func TestJumboPing(t *testing.T) {
	n := working(newLab(t).Pair(lab.Direct))
	result := n.U1.Try("pw ping acme --count 1 --size 9216")
	equal(t, "ping's exit status", result.Status, 1)
	mentions(t, result.Stdout, "too large to send", "MTU of our own link", n.U2.ID)
	equal(t, "the PE at fault", failedTrace(t, n.U1, "acme --size 9216").At, n.U1.ID)

	n.U1.Run("pw ping acme --count 1 --size 9208", longTimeout) // With its label and ACH, it fills the link.
	n.U1.Run("pw ping acme --count 1 --size 9208 --reply-mode ip", longTimeout)
}
