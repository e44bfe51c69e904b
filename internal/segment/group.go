package segment

import (
	"slices"

	"github.com/mspw/mspw/internal/pw"
)

// RunGroup runs the owners of a group's segments. Where all of the group's
// segments with a peer then report one status, a wildcard does for all (RFC 8077 §6.3.2).
func (t *Table) RunGroup(owners []Owner) {
	type scope struct {
		peer pw.RouterID
		form pw.Form
	}
	type tally struct {
		first      pw.Message
		same, want int
	}
	start := len(t.urgent.Messages)
	tallies := map[scope]*tally{}
	for _, o := range owners {
		t.Run(o)
		for _, s := range o.Base().Segments {
			if key := (scope{s.Peer, s.Form}); s.Side == Provisioned && s.Form != pw.Static && s.Local.Label != 0 {
				if tallies[key] == nil {
					tallies[key] = new(tally)
				}
				tallies[key].want++
			}
		}
	}
	tallyOf := func(m *pw.Message) *tally {
		if m.Code != pw.PWStatus || m.MS() != nil || m.FEC.Group == 0 {
			return nil
		}
		return tallies[scope{m.Peer, m.FEC.Form}]
	}
	sent := t.urgent.Messages[start:]
	for i := range sent {
		if m, n := &sent[i], tallyOf(&sent[i]); n != nil {
			if n.same == 0 {
				n.first = *m
			}
			if m.Status == n.first.Status && m.FEC.Type == n.first.FEC.Type {
				n.same++
			}
		}
	}
	var wildcards []pw.Message
	sent = slices.DeleteFunc(sent, func(m pw.Message) bool {
		n := tallyOf(&m)
		if n == nil || n.same < 2 || n.same != n.want {
			return false
		}
		if m == n.first {
			m.FEC = pw.FEC{Form: m.FEC.Form, Scope: pw.ByGroup, Type: m.FEC.Type, Group: m.FEC.Group}
			wildcards = append(wildcards, m)
		}
		return true
	})
	t.urgent.Messages = append(t.urgent.Messages[:start+len(sent)], wildcards...)
}
