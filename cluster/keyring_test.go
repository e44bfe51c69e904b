package cluster

import (
	"bytes"
	"errors"
	"net/netip"
	"reflect"
	"slices"
	"testing"
)

func TestTheSecretChangesOnOneMemberAtATime(t *testing.T) {
	t.Parallel()
	g := form(t, 3, slowTimers)
	g.waitHellos()
	_, term := g.leader()
	old, next := g[0].cfg.Secret, NewSecret()
	accepts := func(m *member) int { return len(m.Reports()[m.cfg.Name].Secrets) }
	for i, m := range g {
		must(t, m.SetSecrets([]Secret{next}))
		must(t, term.Commit([]Change{put(uint64(i), "meanwhile")})())
		for _, other := range g.without(m) {
			must(t, errors.Join(m.probe([]netip.AddrPort{other.cfg.Address}), other.probe([]netip.AddrPort{m.cfg.Address})))
		}
	}
	eventually(t, "the old secret to go", func() bool { return !slices.ContainsFunc(g, func(m *member) bool { return accepts(m) != 1 }) })
	must(t, term.Commit([]Change{put(9, "afterwards")})())

	cfg := g[0].joining("late")
	cfg.Dir, cfg.RouterID = t.TempDir(), routerID
	_, err := Open(cfg)
	wantError(t, err, "secret is not this member's")
	// It also gossips with the new one, although it starts with the other.
	cfg.Secret, cfg.OldSecret = next, old
	append(g, start(t, cfg, slowTimers)).settle()
}

func TestAKeyFileHasOneOrTwoSecrets(t *testing.T) {
	a, b := NewSecret(), NewSecret()
	for text, want := range map[string][]Secret{
		a.String():                               {a},
		a.String()[:20] + "\n" + a.String()[20:]: {a},
		"\uFEFF" + b.String() + "\r\n\r\n" + a.String() + "\r\n": {b, a},
		a.String() + "\nrubbish":                                 nil,
		a.String() + " " + b.String() + " " + a.String():         nil,
		"\n": nil,
	} {
		if got, err := parseSecrets(text); !slices.Equal(got, want) || (err == nil) != (want != nil) {
			t.Errorf("%q gave %d secrets and %v", text, len(got), err)
		}
	}
}

func FuzzParseSecrets(f *testing.F) {
	f.Add(NewSecret().String() + "\n" + NewSecret().String())
	f.Fuzz(func(t *testing.T, text string) {
		secrets, err := parseSecrets(text)
		if err == nil && (len(secrets) == 0 || len(secrets) > MaxSecrets || slices.Contains(secrets, Secret{})) {
			t.Errorf("%q gave %d secrets", text, len(secrets))
		}
	})
}

func testKeys(t testing.TB, n int) (keys []*key) {
	for i := range n {
		k, err := newKey(Secret{[32]byte{byte(i + 1)}})
		must(t, err)
		keys = append(keys, k)
	}
	return keys
}

func TestAHelloNeedsOneSecretInCommon(t *testing.T) {
	keys := testKeys(t, 3)
	sent := hello{RouterID: routerID, Member: "m", Term: 7, Claim: claim{2, 3}, SecondPath: []netip.AddrPort{newAddress()}}
	datagram, err := sent.encode(keys[:2])
	must(t, err)
	got, senders, err := decodeHello(datagram, keys[1:])
	if err != nil || !reflect.DeepEqual(got, sent) || !slices.Equal(senders, []keyID{keys[0].id, keys[1].id}) {
		t.Errorf("got %+v from %v, %v", got, senders, err)
	}
	_, _, err = decodeHello(datagram, keys[2:])
	wantError(t, err, "not signed")
	_, _, err = decodeHello(bytes.Replace(datagram, []byte(`"term":7`), []byte(`"term":8`), 1), keys)
	wantError(t, err, "not signed")
}

func FuzzDecodeHello(f *testing.F) {
	keys := testKeys(f, 2)
	datagram, err := (&hello{RouterID: routerID, Member: "m"}).encode(keys)
	must(f, err)
	f.Add(datagram)
	f.Add([]byte(`{"second_path":["192.0.2.1:1"]}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		signed := slices.Concat([]byte{helloKind, 1}, keys[0].id[:], data)
		for _, datagram := range [][]byte{data, append(signed, keys[0].sign(signed)...)} {
			if h, senders, err := decodeHello(datagram, keys); err == nil && (len(senders) > maxKeys || len(h.SecondPath) > MaxSecondAddresses) {
				t.Errorf("accepted %+v from %v", h, senders)
			}
		}
	})
}

func TestAMemberWithTwoSecretsJoinsThoseWithOne(t *testing.T) {
	t.Parallel()
	g := form(t, 1, slowTimers)
	cfg := g[0].joining("m1")
	cfg.Secret, cfg.OldSecret = NewSecret(), cfg.Secret
	append(g, start(t, cfg, slowTimers)).settle()
}
