package segment

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// maxNearMisses bounds the Mappings that one reason names.
const maxNearMisses = 3

// Expected is the Mapping that a pseudowire or a switch waits for, in the terms of its provisioning.
type Expected struct {
	Signaling config.Signaling
	Remote    pw.RouterID // It is the peer, or on ms-pw the source. It is zero if any may signal.
	ID        pw.ID
	AI        pw.AI // The identifiers as we write them. Without a TAII, any far end may signal.
}

// Expected returns what a standard segment waits for.
func (k *Key) Expected() Expected {
	if k.Form == pw.Generalized {
		return Expected{Signaling: config.AII, Remote: k.Peer, AI: k.AI}
	}
	return Expected{Signaling: config.PWid, Remote: k.Peer, ID: k.ID}
}

// expectedFor returns the provisioning that would match a peer's Mapping.
func expectedFor(peer pw.RouterID, m *pw.Mapping) Expected {
	ai := m.FEC.AI.Swapped()
	if ms := m.MS(); ms != nil {
		return Expected{Signaling: config.MSPW, Remote: ms.Source, ID: ms.ID, AI: ai}
	}
	key := Key{Peer: peer, Form: m.FEC.Form, ID: m.FEC.ID, AI: ai}
	return key.Expected()
}

// difference is a key of the provisioning, with the value that a Mapping needs and the one that it has here.
type difference struct{ key, needed, have string }

// differences returns what would have to change for the provisioning to match a Mapping.
func (e Expected) differences(needed Expected) (list []difference) {
	addIf := func(differs bool, key string, needed, have fmt.Stringer) {
		if differs {
			list = append(list, difference{key: key, needed: cmp.Or(needed.String(), "none"), have: cmp.Or(have.String(), "none")})
		}
	}
	addIf(e.Signaling != needed.Signaling, "signaling", needed.Signaling, e.Signaling)
	addIf(e.Remote != 0 && e.Remote != needed.Remote, "remote", needed.Remote, e.Remote)
	if e.AI == "" && e.ID != needed.ID {
		list = append(list, difference{key: "id", needed: fmt.Sprint(needed.ID), have: fmt.Sprint(e.ID)})
	}
	agi, saii, taii := e.AI.Canonical().Split()
	neededAGI, neededSAII, neededTAII := needed.AI.Canonical().Split()
	addIf(agi != neededAGI, "agi", neededAGI, agi)
	addIf(saii != neededSAII, "saii", neededSAII, saii)
	addIf(taii != "" && taii != neededTAII, "taii", neededTAII, taii)
	return list
}

// isNear reports whether a Mapping with these differences was probably meant for us. One field may
// differ. So may both AIIs, if they have changed places or if only their AC IDs are wrong.
func (e Expected) isNear(needed Expected, differences []difference) bool {
	if len(differences) <= 1 {
		return true
	}
	if len(differences) > 2 || differences[0].key != "saii" {
		return false
	}
	_, saii, taii := e.AI.Split()
	_, neededSAII, neededTAII := needed.AI.Split()
	return saii == neededTAII && taii == neededSAII || samePrefix(saii, neededSAII) && samePrefix(taii, neededTAII)
}

func samePrefix(a, b pw.Identifier) bool {
	x, xIsType2 := a.AII()
	y, yIsType2 := b.AII()
	return xIsType2 && yIsType2 && x.Prefix == y.Prefix
}

// nearMiss is an unused Mapping that nearly matches.
type nearMiss struct {
	unused
	peer        pw.RouterID
	differences []difference
	distance    pw.ID // It is how far its ID is from ours.
}

// AddNearMisses adds the unused Mappings that nearly match what is expected to a condition's
// reason, with the fields that differ. It takes time in proportion to all the segments.
func (t *Table) AddNearMisses(c *report.Condition, e Expected) {
	var misses []nearMiss
	for _, p := range t.peersByAge {
		for u := range p.unusedMappings {
			if miss, near := t.compare(e, p, u); near {
				misses = append(misses, miss)
			}
		}
	}
	slices.SortStableFunc(misses, func(a, b nearMiss) int {
		return cmp.Or(cmp.Compare(len(a.differences), len(b.differences)), cmp.Compare(a.distance, b.distance))
	})
	var texts []string
	for i, miss := range misses {
		// The copies of one forward Mapping come from several peers, and one of them is enough.
		isCopy := slices.ContainsFunc(misses[:i], func(other nearMiss) bool { return slices.Equal(other.differences, miss.differences) })
		if !isCopy {
			texts = append(texts, miss.describe())
		}
		if len(texts) == maxNearMisses {
			break
		}
	}
	if c.Reason != "" {
		texts = slices.Insert(texts, 0, c.Reason)
	}
	c.Reason = strings.Join(texts, "; ")
}

// compare reports whether an unused Mapping nearly matches what is expected.
func (t *Table) compare(e Expected, p *Peer, u unused) (miss nearMiss, near bool) {
	needed := expectedFor(p.Config.Address, u.mapping)
	ms := u.mapping.MS()
	forAnotherPE := ms != nil && (ms.Flags&pw.Reverse != 0 || needed.AI == "" && ms.Target != t.RouterID)
	forAnotherOwner := needed.AI != "" && needed.AI.Canonical() != e.AI.Canonical() && t.UsesIdentifiers(needed.AI)
	if forAnotherPE || forAnotherOwner || (e.AI == "") != (needed.AI == "") {
		return nearMiss{}, false
	}
	miss = nearMiss{unused: u, peer: p.Config.Address, differences: e.differences(needed), distance: max(e.ID, needed.ID) - min(e.ID, needed.ID)}
	// If nothing differs, the owner has had the Mapping, and its own reason says what became of it.
	return miss, len(miss.differences) > 0 && e.isNear(needed, miss.differences)
}

func (m *nearMiss) describe() string {
	var needed, have []string
	for _, d := range m.differences {
		needed = append(needed, d.key+" "+d.needed)
		have = append(have, d.have)
	}
	fate := "this PE holds"
	if m.refusal.Code != 0 {
		fate = fmt.Sprintf("%v ago this PE refused", m.age)
	}
	return fmt.Sprintf("%s a Mapping from %v that needs %s here, not %s", fate, m.peer, strings.Join(needed, " and "), strings.Join(have, " and "))
}
