package config

import (
	"slices"
	"strings"
	"testing"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/record"
)

func TestNeededFormat(t *testing.T) {
	madeUp := []addition{
		{format: 3, section: PseudowiresSection, key: "type", isNew: func(value any) bool { return value == pw.IP }},
		{format: 2, section: PseudowiresSection, key: "description"},
		{format: 2, section: PeersSection, key: "tunnel-labels"},
	}
	for _, c := range []struct {
		object Object
		format record.Format
		key    string
	}{
		{&Pseudowire{Name: "a"}, 1, ""},
		{&Pseudowire{Type: pw.Ethernet}, 1, ""},
		{&Pseudowire{Description: "a"}, 2, "description"},
		{Pseudowire{Description: "a", Type: pw.IP}, 3, "type"},
		{&Peer{Description: "the same key in another section"}, 1, ""},
		{&Peer{TunnelLabels: []pw.Label{}}, 1, ""},
		{&Peer{TunnelLabels: []pw.Label{16}}, 2, "tunnel-labels"},
	} {
		if format, key := neededFormat(c.object, madeUp); format != c.format || key != c.key {
			t.Errorf("%+v needs format %d for %q, want %d for %q", c.object, format, key, c.format, c.key)
		}
	}
}

// firstKeys is what the first release reads. Never add to it.
var firstKeys = map[string]string{
	PeersSection:  "address description as gateway bandwidth bfd password-file password max-pseudowires allow-target via tunnel-labels ldp",
	RoutesSection: "to via",
	PseudowiresSection: `name description interface vlan type signaling remote id disabled agi saii taii local-label remote-label
		role ttl bandwidth reverse-bandwidth explicit-route backup backup-remote backup-id backup-taii revert
		mtu ignore-mtu control-word sequencing flow-label request-vlan status-tlv propagate-fault`,
	SwitchesSection: "name segments disabled type mtu control-word",
}

func TestEveryNewKeyDeclaresItsFormat(t *testing.T) {
	keys := map[string][]string{}
	for _, o := range []Object{&Peer{}, &Route{}, &Pseudowire{}, &Switch{}} {
		section, _ := o.Key()
		for _, field := range Fields(o) {
			keys[section] = append(keys[section], field.Key)
			declared := slices.ContainsFunc(additions, func(a addition) bool {
				return a.section == section && a.key == field.Key && a.isNew == nil
			})
			if !declared && !slices.Contains(strings.Fields(firstKeys[section]), field.Key) {
				t.Errorf("%s has the new key %q: list it in additions, with the format that introduces it", section, field.Key)
			}
		}
	}
	for _, a := range additions {
		if !slices.Contains(keys[a.section], a.key) || a.format <= record.FirstFormat || a.format > record.LatestFormat {
			t.Errorf("%+v names no key, or no later format", a)
		}
	}
}
