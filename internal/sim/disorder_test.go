package sim

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/loop"
	"github.com/mspw/mspw/internal/pe"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/record"
	"github.com/mspw/mspw/internal/report"
)

// everyKind is a network with each kind of signalling twice: on VLANs 1 to 9
// through x1, which the tests make unruly, and on VLANs from 11 clear of it.
const everyKind = `
quietly pe echo as=1 u1 s1 x1 u2 u3
quietly link u1 s1 x1 u2
quietly link x1 u1
quietly link s1 u3
quietly route u2 to: 0.0.0.0/0, via: [x1]
quietly route u3 to: 0.0.0.0/0, via: [s1]
quietly route u1 to: 0.0.0.0/0, via: [s1]
quietly route s1 to: u2/32, via: [x1]
quietly route s1 to: "1:u2/32", via: [x1]
quietly route x1 to: "1:u1/32", via: [s1]
quietly peer x1 address: s1, gateway: true
quietly peer s1 address: x1, bandwidth: 1G
quietly switch s1 name: a, segments: ["u1:3", "x1:3"]
quietly switch x1 name: a, segments: ["s1:3", "u2:3"]
quietly switch x1 name: b, segments: ["u1:3", "u2:4"]
quietly switch s1 name: c, segments: ["u1/local-label=100/remote-label=100", "x1/saii=1/taii=2"]
quietly switch x1 name: c, segments: ["s1/saii=2/taii=1", "u2:5"]
quietly switch s1 name: d, segments: ["u1:13", "u3:13"]
quietly pw u1 name: a, interface: eth1, vlan: 1, remote: u2, id: 1, backup: any, bandwidth: 100M
quietly pw u2 name: a, interface: eth1, vlan: 1, remote: u1, id: 1, backup: any, bandwidth: 100M
quietly pw u1 name: b, interface: eth1, vlan: 2, remote: u2, id: 2, role: active, backup: disjoint, revert: 1s
quietly pw u2 name: b, interface: eth1, vlan: 2, remote: u1, id: 2
quietly pw u1 name: c, interface: eth1, vlan: 3, signaling: pwid, remote: s1, id: 3, backup-remote: x1
quietly pw u2 name: c, interface: eth1, vlan: 3, signaling: pwid, remote: x1, id: 3, backup-id: 4
quietly pw u1 name: d, interface: eth1, vlan: 4, signaling: aii, saii: "1:u1:4", taii: "1:u2:4"
quietly pw u2 name: d, interface: eth1, vlan: 4, signaling: aii, saii: "1:u2:4", taii: "1:u1:4", bandwidth: 100M
quietly pw u1 name: e, interface: eth1, vlan: 5, signaling: static, remote: s1, local-label: 100, remote-label: 100
quietly pw u2 name: e, interface: eth1, vlan: 5, signaling: pwid, remote: x1, id: 5
quietly pw u1 name: f, interface: eth1, vlan: 6, saii: "1:u1:6"
quietly pw u2 name: f, interface: eth1, vlan: 6, saii: "1:u2:6", taii: "1:u1:6", role: active
quietly pw u1 name: k, interface: eth1, vlan: 11, remote: u3, id: 11
quietly pw u3 name: k, interface: eth1, vlan: 11, remote: u1, id: 11
quietly pw u1 name: m, interface: eth1, vlan: 13, signaling: pwid, remote: s1, id: 13
quietly pw u3 name: m, interface: eth1, vlan: 13, signaling: pwid, remote: s1, id: 13
quietly pw u1 name: n, interface: eth1, vlan: 14, signaling: aii, saii: "1:u1:14", taii: "1:u3:14"
quietly pw u3 name: n, interface: eth1, vlan: 14, signaling: aii, saii: "1:u3:14", taii: "1:u1:14"
quietly wait 2s
`

// newEveryKind returns that network, up, and what x1 has said and heard.
func newEveryKind(tb testing.TB, seed uint64) (*script, *[]pw.Message) {
	s, heard := &script{network: newNetwork(tb, seed)}, new([]pw.Message)
	s.tap = func(from, to *node, m *pw.Message) {
		if from.name == "x1" || to.name == "x1" {
			*heard = append((*heard)[max(len(*heard)-200, 0):], *m)
		}
	}
	s.play(everyKind)
	if strings.Contains(s.out.String(), "error:") {
		tb.Fatalf("some of the provisioning was refused:\n%s", &s.out)
	}
	s.checkAllUp()
	return s, heard
}

func (s *script) checkAllUp() {
	for _, p := range s.nodes {
		for _, c := range p.provisioned() {
			r, d := p.pseudowire(c.Name), p.frame(c.Attachment())
			if r.State != report.Up || d.lost != "" || d.out.VLAN != c.VLAN {
				s.out.Reset()
				s.show([]string{"u1", "s1", "x1", "u2"})
				s.Fatalf("at %v, %s at %s is %s, and its frames are lost %q:\n%s", s.now, c.Name, p.name, r.State, d.lost, &s.out)
			}
		}
	}
}

// TestMessagesInAnyOrder has a peer repeat, reorder and alter what it has said
// and heard. Nothing may crash or leak, and other peers' pseudowires must not notice.
func TestMessagesInAnyOrder(t *testing.T) {
	for seed := range forEachSeed {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			s, heard := newEveryKind(t, seed)
			unruly, before := s.pe("x1"), s.bystanders()
			var c codec
			for i := range 1500 {
				l := unruly.links[s.pe([]string{"u1", "s1", "u2"}[s.rand.IntN(3)]).id]
				m := s.alter((*heard)[s.rand.IntN(len(*heard))], (*heard)[s.rand.IntN(len(*heard))])
				if m, wellFormed := c.carry(&m, unruly.id, false); wellFormed && l.up {
					l.other(unruly).step(pe.Messages{m})
				}
				s.run(time.Duration(s.rand.IntN(1<<s.rand.IntN(20))) * time.Microsecond)
				if i%100 == 99 {
					p := s.nodes[s.rand.IntN(len(s.nodes))]
					p.kill()
					p.start()
				}
				if now := s.bystanders(); now != before {
					t.Fatalf("after %s, other peers' frames go\n%s and not\n%s", s.describe(&m), now, before)
				}
			}
			// New sessions put everything right. A PE that has just restarted must first have its sessions, or it would keep what it was told.
			s.run(time.Second)
			for _, id := range slices.Sorted(maps.Keys(unruly.links)) {
				unruly.links[id].close(true)
			}
			s.run(time.Second)
			unruly.openSessions()
			s.run(settleTime)
			s.checkAllUp()
			s.checkDeletion()
		})
	}
}

// checkDeletion deletes all but the peers, and expects nothing to be left.
func (s *script) checkDeletion() {
	for _, p := range s.nodes {
		p.checkConsistent()
		s.must(p.edit(config.Edit{Prune: true, Put: config.Document{Peers: p.pe.Peers()}}))
	}
	s.run(settleTime)
	for _, p := range s.nodes {
		if left := p.leftovers(); left != "" {
			s.Errorf("after deletion %s still has %s", p.name, left)
		}
	}
}

// bystanders describes where the frames go that never cross x1.
func (s *script) bystanders() string {
	s.out.Reset()
	for _, vlan := range []string{"11", "13", "14"} {
		s.frames([]string{"u1", "u3", vlan})
	}
	return s.out.String()
}

// alter returns a message with some of its parts taken from another, or from chance.
func (s *script) alter(m, other pw.Message) pw.Message {
	r, placement := s.rand, pw.Placement{}
	if m.Placement != nil {
		placement = *m.Placement
		m.Placement = &placement
	}
	changes := []func(){
		func() { m.Kind = pw.Kind(1 + r.IntN(6)) },
		func() { m.Kind, m.Label = pw.KindMapping, other.Label+16 },
		func() { m.Label = other.Label * pw.Label(r.IntN(2)) },
		func() { m.FEC = other.FEC },
		func() { m.FEC.ControlWord = !m.FEC.ControlWord },
		func() { m.FEC.Type = []pw.Type{1, pw.EthernetTagged, pw.AnyType, pw.MultiSegment}[r.IntN(4)] },
		func() { m.FEC.AI = m.FEC.AI.Swapped() },
		func() { m.FEC.Scope = pw.Scope(r.IntN(3)) },
		func() { m.FEC = pw.FEC{Form: pw.Wildcard} },
		func() { m.Status, m.HasStatus = pw.Status(r.IntN(128)), r.IntN(4) != 0 },
		func() {
			m.Code = []pw.Code{0, pw.PWStatus, pw.SignalAgain, pw.EndOfLIB, pw.WrongCBit, pw.NoBandwidth}[r.IntN(6)]
		},
		func() { m.Params, m.SwitchPoints = other.Params, other.SwitchPoints },
		func() { m.Placement = other.Placement },
		func() {
			m.Kind, m.Code, m.Echo = pw.KindNotification, pw.TunnelEcho, &pw.EchoLabels{Return: other.Label, Echo: m.Label, PeerReturn: other.Label}
		},
		func() {
			size := pw.PacketSize(r.IntN(3000))
			m.Summary = &pw.PathSummary{Smallest: pw.TunnelSize{Size: size}, Required: size * pw.PacketSize(r.IntN(3)), Unconfirmed: other.Peer}
		},
		func() { placement.MS.Flags ^= pw.Flags(0x10 << r.IntN(4)) },
		func() { placement.MS.Instance += pw.ID(r.IntN(5) - 2) },
		func() { placement.MS.Attempt += pw.Attempt(r.IntN(5) - 2) },
		func() { placement.MS.Path = pw.PathID(r.IntN(3)) * (placement.MS.Path + 1) },
		func() { placement.MS.Priority, placement.MS.TTL = uint8(r.Uint32()), uint8(r.Uint32()) },
		func() { placement.MS.Source, placement.MS.Target = placement.MS.Target, placement.MS.Source },
		func() { placement.Path = placement.Path.Slice(0, r.IntN(placement.Path.Len()+1)) },
		func() {
			placement.Requested.Forward, placement.Excluding = pw.Bandwidth(r.Uint64()>>r.IntN(64)), r.IntN(2) == 0
		},
	}
	for range r.IntN(4) {
		changes[r.IntN(len(changes))]()
	}
	return m
}

// FuzzRecords damages one record of a PE. It must be refused, or give a PE that works.
func FuzzRecords(f *testing.F) {
	s, _ := newEveryKind(f, 1)
	for i, p := range s.nodes {
		for key, value := range p.records {
			f.Add(uint8(i), uint8(key.table), uint64(key.id), value)
		}
	}
	f.Fuzz(func(t *testing.T, index, table uint8, id uint64, value []byte) {
		p, damaged := s.nodes[int(index)%len(s.nodes)], record.Change{Table: record.Table(table), ID: record.ID(id), Value: value}
		_, _ = pe.NewMirror(0).Apply(new(pw.Forwarding), damaged, nil) // it may refuse, but not crash
		loaded, err := pe.Load(p.config, func(yield func(record.Change) bool) {
			for c := range p.changes {
				if !yield(c) {
					return
				}
			}
			yield(damaged)
		})
		if err != nil {
			if !strings.Contains(err.Error(), "record") {
				t.Errorf("the error %q does not name the record", err)
			}
			return
		}
		noRoutes := func(netip.Addr) []netip.Addr { return nil }
		l := loop.Start(loaded, loop.IdleHost(noRoutes), nil)
		for _, c := range loaded.Peers() {
			l.Step(pe.SessionUp{Peer: c.Address, Capabilities: pw.Capabilities{MultiSegment: true, Echo: true, PathSummary: true}})
		}
		for _, describe := range loaded.PseudowireReports(report.Filter{}) {
			describe()
		}
		for _, describe := range loaded.SwitchReports(report.Filter{}) {
			describe()
		}
		l.Barrier()
		l.EndTurn(false)
		l.Installed()
	})
}
