package config

import (
	"encoding/json"
	"reflect"
	"strings"
	"testing"
)

// everyKey gives each key of each object a value somewhere.
const everyKey = `
peers:
  - {address: 198.51.100.2, description: "a: \"b\"\e", as: 65001, gateway: true, bandwidth: 2.5G, bfd: 10ms, echo: 20ms, password-file: /k,
     max-pseudowires: 9, allow-target: [198.51.100.0/24, "65002:0.0.0.0/0"], via: 192.0.2.2, tunnel-labels: [16002, 0],
     hello-address: 192.0.2.2, local-address: 192.0.2.1, hello-interval: 1s, hello-hold: 5s, keepalive: 90s,
     bfd-address: 192.0.2.2, bfd-password-file: /b, bfd-auth: meticulous-md5, bfd-key-id: 0}
  - {address: 198.51.100.3, ldp: off, echo: off}
routes: [{to: "65002:198.51.100.0/24", via: [198.51.100.2, 198.51.100.3]}]
pseudowires:
  - {name: "null", description: "1e3", interface: eth1, vlan: 10, type: ethernet-tagged, remote: 198.51.100.4, id: 42, disabled: true,
     role: active, ttl: 8, bandwidth: 1M, reverse-bandwidth: 2M, explicit-route: [198.51.100.2, "loose:198.51.100.0/24"],
     backup: any, revert: 90s, vccv-bfd: 100ms, mtu: 9000, ignore-mtu: true, sequencing: true, flow-label: both, request-vlan: true,
     status-tlv: off, propagate-fault: true}
  - {name: b, interface: eth2, signaling: aii, remote: 198.51.100.2, agi: "65001:10", saii: 1, taii: "3:0x00ff", backup-taii: east}
  - {name: c, interface: eth3, signaling: pwid, remote: 198.51.100.2, id: 1, backup-remote: 198.51.100.3, backup-id: 2}
  - {name: d, interface: eth4, signaling: static, remote: 198.51.100.3, local-label: 100, remote-label: 200, control-word: off}
switches:
  - {name: x, segments: ["198.51.100.2:1", "198.51.100.3:7/local-label=16/remote-label=17"], disabled: true, type: 0x20, mtu: 1400, control-word: off}
  - {name: y, segments: ["198.51.100.2:2", "198.51.100.3/saii=1/taii=65002:198.51.100.3:2"]}
`

// TestEveryKey fails for a new field until Equal compares it and everyKey sets it.
func TestEveryKey(t *testing.T) {
	file := read(everyKey)
	if file.Faults != nil {
		t.Fatal(file.Faults)
	}
	file.Peers[0].Password = "k"
	file.Peers[0].BFDPassword = "b"
	checkKeys(t, file.Peers)
	checkKeys(t, file.Routes)
	checkKeys(t, file.Pseudowires)
	checkKeys(t, file.Switches)
}

func checkKeys[T interface{ Equal(T) bool }](t *testing.T, objects []T) {
	for i, field := range Fields(new(T)) {
		told := false
		for _, o := range objects {
			without := o
			Fields(&without)[i].Value.SetZero()
			if o.Equal(without) != reflect.DeepEqual(o, without) {
				t.Errorf("%T.Equal is wrong about %s", o, field.Key)
			}
			told = told || !o.Equal(without)
		}
		if !told {
			t.Errorf("no %T sets %s", objects[0], field.Key)
		}
	}
}

func TestValidate(t *testing.T) {
	const (
		peer   = "peers: [{address: 198.51.100.2, "
		bare   = "pseudowires: [{name: a, interface: e, "
		wire   = bare + "remote: 198.51.100.4, id: 1, "
		joined = "switches: [{name: x, segments: ['198.51.100.2:1', "
	)
	for text, want := range map[string]string{
		peer + "bfd: 10us":                                                         "bfd 10µs is outside 1ms-1m0s",
		peer + "hello-address: 127.0.0.1":                                          "hello-address 127.0.0.1 is a host-local address",
		peer + "local-address: 198.51.100.2":                                       "is the peer's address",
		peer + "hello-interval: 45s":                                               "less than the hello-hold of 45s",
		peer + "hello-hold: 1500ms":                                                "not a whole number of seconds",
		peer + "keepalive: 19h":                                                    "from 1s to 18h12m14s",
		peer + "keepalive: 9s, ldp: off":                                           "keepalive needs ldp",
		peer + "bfd-key-id: 0":                                                     "bfd-key-id needs bfd-password-file",
		peer + "bfd-key-id: 256":                                                   "from 0 to 255",
		peer + "bfd-password: s3cret":                                              "name a file that holds it with bfd-password-file",
		peer + "via: 'ff02::1'":                                                    "not a unicast address",
		peer + "via: '::ffff:192.0.2.1'":                                           "write 192.0.2.1",
		peer + `via: "fe80::1%a\tb"`:                                               "has a control character",
		peer + "via: 'fe80::1'":                                                    "as in fe80::1%eth0",
		peer + "via: 'fe80::1%sixteen-letters-'":                                   "15 bytes at most",
		peer + "tunnel-labels: 7":                                                  "neither a null label",
		peer + "description: " + strings.Repeat("é", 41):                           "has 82 bytes; the limit is 80",
		"routes: [{to: 0.0.0.0/0":                                                  "via is required",
		"routes: [{to: 0.0.0.0/0, via: [198.51.100.2, 198.51.100.2]":               "names 198.51.100.2 twice",
		bare + "remote: 198.51.100.4":                                              "id is required",
		bare + "taii: '1:198.51.100.4:1'":                                          "saii is required",
		bare + "saii: 1, taii: 2":                                                  "remote is required unless",
		bare + "saii: 1, role: active":                                             "taii is required at the active end",
		bare + "saii: " + strings.Repeat("a", 250):                                 "has 256 bytes together with agi and taii",
		wire + "type: ip, vlan: 1":                                                 "vlan does not go with type ip",
		wire + "request-vlan: true":                                                "needs type ethernet-tagged",
		wire + "sequencing: true, control-word: off":                               "needs the control word",
		wire + "mtu: 1":                                                            "mtu 1 is outside",
		wire + "local-label: 100":                                                  "is for signaling static, not ms-pw",
		wire + "signaling: pwid, backup-id: 1":                                     "must differ from the primary's",
		wire + "signaling: static, local-label: 100":                               "remote-label is required",
		wire + "signaling: static, local-label: 3, remote-label: 16":               "local-label 3 is outside",
		joined + "'198.51.100.2:1']":                                               "the same segment twice",
		joined + "198.51.100.3/saii=1]":                                            "write PEER:ID",
		joined + "198.51.100.3/local-label=16]":                                    "needs a local-label and a remote-label",
		joined + "'198.51.100.3:1'], type: frame-relay, control-word: off":         "cannot be off for type frame-relay",
		"switches: [{name: 'auto:1', segments: '198.51.100.2:1,198.51.100.3:1'":    `must not start with "auto:"`,
		"switches: [{name: \"a\\e[2J\", segments: '198.51.100.2:1,198.51.100.3:1'": "must be printable",
		"pseudowires: [{name: a, interface: a/b, remote: 198.51.100.4, id: 1":      "cannot be an interface's name",
	} {
		if faults := read(text + "}]").Faults; len(faults) != 1 || !strings.Contains(faults.Error(), want) {
			t.Errorf("%s:\n got %v\nwant %s", text, faults, want)
		}
	}
}

func TestBFDKey(t *testing.T) {
	for _, c := range []struct {
		auth                 BFDAuth
		password, key, fault string
	}{
		{KeyedSHA1, strings.Repeat("k", 20), strings.Repeat("k", 20), ""},
		{KeyedMD5, "hex:00fF" + strings.Repeat("41", 14), "\x00\xff" + strings.Repeat("A", 14), ""},
		{MeticulousMD5, strings.Repeat("k", 17), strings.Repeat("k", 17), "has 17 bytes of key for meticulous-md5; the limit is 16"},
		{KeyedSHA1, "hex:s3", "", "pairs of hexadecimal digits"},
		{KeyedSHA1, "hex:", "", "pairs of hexadecimal digits"},
	} {
		p := Peer{Address: 1, BFDAuth: c.auth, BFDPasswordFile: "/b", BFDPassword: c.password}
		key, _ := p.BFDKey()
		err := p.Validate()
		if key != c.key || (err == nil) != (c.fault == "") || err != nil && !strings.Contains(err.Error(), c.fault) {
			t.Errorf("%q is the key %q, with the fault %v", c.password, key, err)
		}
	}
}

// The set commands send each value as JSON, the default too.
func TestPatchTakesEveryDefault(t *testing.T) {
	for o := range read(everyKey).All() {
		for _, f := range Fields(o)[1:] {
			if f.Key == "segments" {
				continue // They have no default.
			}
			zero := reflect.Zero(f.Value.Type())
			text, err := json.Marshal(zero.Interface())
			back := reflect.New(f.Value.Type())
			if err != nil || json.Unmarshal(text, back.Interface()) != nil || !back.Elem().IsZero() {
				t.Errorf("the default of %s is sent as %s, and read as %v: %v", f.Key, text, back.Elem(), err)
			}
		}
	}
}

func TestPatchLeavesTheOriginal(t *testing.T) {
	stored := read(everyKey).Routes[0]
	doc := Document{Routes: []Route{stored}}
	if err := doc.Patch(map[string]json.RawMessage{"via": []byte(`["198.51.100.9"]`)}); err != nil {
		t.Fatal(err)
	}
	if !stored.Equal(read(everyKey).Routes[0]) || len(doc.Routes[0].Via) != 1 {
		t.Errorf("stored %v, patched %v", stored, doc.Routes[0])
	}
}
