package cluster

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"
)

func TestAnEmptyMemberJoinsTheClusterThatCallsIt(t *testing.T) {
	t.Parallel()
	for name, silenceHellos := range map[string]bool{"by Hellos": false, "by Raft alone, as the first release": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g := form(t, 3, defaultTimers)
			g.commit(put(1, "kept"))
			g[0].crash()
			g[1:].leader()
			hear := func() {}
			if silenceHellos {
				for _, m := range g[1:] {
					m.shared.mu.Lock() // No Hello can be made without it.
				}
				hear = func() {
					for _, m := range g[1:] {
						m.shared.mu.Unlock()
					}
				}
			}
			cfg, patient := g[0].cfg, defaultTimers
			cfg.Dir = ""
			patient.listen = time.Hour
			g[0] = start(t, cfg, patient)
			joined := poll(t.Context(), patience, func() bool { return g[0].network.handshaker.identity().Cluster != "" })
			hear()
			if !joined {
				t.Fatal("it has not joined")
			}
			g.settle()
			g.hold(state{}.apply(put(1, "kept")))
		})
	}
}

func TestExpectedMembersFormOneCluster(t *testing.T) {
	t.Parallel()
	addresses := []netip.AddrPort{newAddress(), newAddress(), newAddress()}
	slices.SortFunc(addresses, netip.AddrPort.Compare)
	secret := NewSecret()
	config := func(i int) Config {
		// The lowest address would form the cluster, if that were not the witness.
		return Config{Name: fmt.Sprint("m", i), Address: addresses[i], Secret: secret, Join: addresses, Expect: 3, Witness: i == 0}
	}
	g := group{start(t, config(1), defaultTimers), start(t, config(0), defaultTimers)}
	g[0].waitFault("needs all its 3 members")

	other := config(2)
	other.Join = []netip.AddrPort{addresses[1], newAddress()}
	mistaken := start(t, other, defaultTimers)
	g[0].waitFault("has another --bootstrap-expect or --join")
	mistaken.crash()

	g = append(g, start(t, config(2), defaultTimers))
	g.settle()
	g.commit(put(1, "kept"))

	g[0].cfg.Dir = ""
	g[0] = g[0].restart()
	g.settle()
	g.hold(state{}.apply(put(1, "kept")))
}

func TestFoundingIsFinishedAfterACrash(t *testing.T) {
	t.Parallel()
	patient := defaultTimers
	patient.listen = time.Hour
	m := start(t, Config{Address: newAddress(), Secret: NewSecret()}, patient)
	must(t, m.network.handshaker.joinCluster(randomID(), founded))
	m = m.restart()
	m.lead()
	if !m.Provisional() {
		t.Error("a cluster that nobody has joined is not provisional")
	}
	m.crash()
	must(t, Recover(m.cfg.Dir))
	if m.restart().Provisional() {
		t.Error("a recovered cluster could be superseded")
	}
}
