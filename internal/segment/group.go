package segment

import "github.com/mspw/mspw/internal/pw"

// groupScope is the part of a group that one wildcard can name.
type groupScope struct {
	peer pw.RouterID
	form pw.Form
}

// groupTally compares the statuses that are sent for a groupScope.
type groupTally struct {
	advertised int        // The segments in the scope that have our label.
	first      pw.Message // The first status sent.
	alike      int        // The statuses that say the same as the first, itself included.
}

// RunGroup runs the owners that share a Group ID. Where all the group's segments
// with one peer then send the same status, one wildcard replaces them (RFC 8077 §6.3.2).
func (t *Table) RunGroup(owners []*Owner) {
	firstMessage := t.Engine.UrgentMessages()
	tallies := map[groupScope]*groupTally{}
	for _, o := range owners {
		o.Run()
		for _, s := range o.segments {
			if kind := s.Kind(); kind != PWid && kind != Generalized || s.local.state != Advertised {
				continue
			}
			scope := groupScope{s.Peer, s.Form}
			if tallies[scope] == nil {
				tallies[scope] = new(groupTally)
			}
			tallies[scope].advertised++
		}
	}
	t.Engine.RewriteUrgent(firstMessage, func(sent []pw.Message) []pw.Message { return mergeStatuses(sent, tallies) })
}

// mergeStatuses returns the messages with a wildcard in place of the statuses of each scope that all say the same.
func mergeStatuses(sent []pw.Message, tallies map[groupScope]*groupTally) []pw.Message {
	tallyOf := func(m *pw.Message) *groupTally {
		if m.Code != pw.PWStatus || m.MS() != nil || m.FEC.Group == 0 || m.Summary != nil {
			return nil
		}
		return tallies[groupScope{m.Peer, m.FEC.Form}]
	}
	for i := range sent {
		m := &sent[i]
		tally := tallyOf(m)
		if tally == nil {
			continue
		}
		if tally.alike == 0 {
			tally.first = *m
		}
		if m.Status == tally.first.Status && m.FEC.Type == tally.first.FEC.Type {
			tally.alike++
		}
	}

	var wildcards []pw.Message
	kept := sent[:0]
	for i := range sent {
		m := sent[i]
		switch tally := tallyOf(&m); {
		case tally == nil || tally.alike < 2 || tally.alike != tally.advertised:
			kept = append(kept, m)
		case m == tally.first:
			m.FEC = pw.FEC{Form: m.FEC.Form, Scope: pw.ByGroup, Type: m.FEC.Type, Group: m.FEC.Group}
			wildcards = append(wildcards, m)
		}
	}
	return append(kept, wildcards...)
}
