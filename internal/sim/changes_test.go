package sim

import (
	"fmt"
	"strings"
	"testing"
	"time"
)

// TestChangesInAnyOrder has the operators of two U-PEs and an S-PE provision at random. The records
// must always load, others' pseudowires must not notice, and the first provisioning must work again.
func TestChangesInAnyOrder(t *testing.T) {
	for seed := range forEachSeed {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			s, _ := newEveryKind(t, seed)
			s.play("quietly route u1 to: \"1:u2/32\", via: [s1, x1]\nquietly route u2 to: \"1:u1/32\", via: [x1]\n")
			before := s.bystanders()
			for range 300 {
				change := "quietly " + s.randomChange()
				t.Log(change)
				s.play(change)
				s.run(time.Duration(s.rand.IntN(1<<s.rand.IntN(12))) * time.Millisecond)
				for _, p := range s.nodes {
					p.load()
				}
				if now := s.bystanders(); now != before {
					t.Fatalf("others' frames go\n%s and not\n%s", now, before)
				}
			}
			s.play("quietly delete pw u1 v\nquietly delete pw u2 v\nquietly delete switch x1 v\n")
			for line := range strings.Lines(everyKind) {
				if strings.HasPrefix(line, "quietly pw") {
					s.play(line)
				}
			}
			s.run(settleTime)
			s.checkAllUp()
			s.checkDeletion()
		})
	}
}

// randomChange returns a script's line. Its values are few, so that they often match or collide.
func (s *script) randomChange() string {
	one := func(choices ...string) string { return choices[s.rand.IntN(len(choices))] }
	maybe := func(choices ...string) string { return one("", "", ", "+one(choices...)) }
	here, there := "u1", "u2"
	if s.rand.IntN(2) == 0 {
		here, there = there, here
	}
	aii := func(at string) string { return `"1:` + at + one(":4", ":4", ":7") + `"` }
	neighbour := func() string { return one("s1", "x1", "x1") }
	role := maybe("role: active", "role: passive")
	placed := role + maybe("bandwidth: 100M", "bandwidth: 2G", "explicit-route: [x1]")
	var identity string
	switch s.rand.IntN(12) {
	case 0:
		p := one(here, "x1")
		return "kill " + p + "\nquietly start " + p
	case 1:
		return one("delete pw "+here+" "+one("d", "v"), "delete switch x1 v")
	case 2:
		return fmt.Sprintf(`switch x1 name: v, segments: [%s, %s]`, one(`"u1:7"`, `"u1/saii=1:u2:4/taii=1:u1:4"`), one(`"u2:7"`, `"u2/saii=1:u1:4/taii=1:u2:4"`))
	case 3, 4:
		identity = "remote: " + there + ", id: 7" + placed + maybe("backup: any", "backup: disjoint")
	case 5:
		identity = "saii: " + aii(here) + one("", ", taii: "+aii(there)) + placed + maybe("backup: any")
	case 6:
		identity = "signaling: pwid, id: 7, remote: " + neighbour() + maybe("backup-remote: "+neighbour(), "backup-id: 8")
	case 7:
		identity = "signaling: static, local-label: 107, remote-label: 107, remote: " + neighbour()
	case 8:
		identity = "signaling: aii, saii: " + aii(here) + maybe("remote: "+neighbour())
	default:
		identity = "signaling: aii, saii: " + aii(here) + ", taii: " + aii(there) + placed + maybe("remote: "+neighbour()) +
			maybe("backup-remote: "+neighbour(), "backup-remote: "+there) + maybe("backup-taii: "+aii(there))
	}
	return "pw " + here + " interface: eth1, " + one("name: d, vlan: 4, ", "name: v, vlan: 7, ") + identity +
		maybe("control-word: off", "disabled: true", "mtu: 1400", "type: ethernet-tagged")
}
