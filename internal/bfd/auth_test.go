package bfd

import (
	"errors"
	"fmt"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/lab/nstest"
	"github.com/mspw/mspw/internal/pw"
)

// birdTypes has BIRD's name for each type of authentication.
var birdTypes = map[config.BFDAuth]string{
	config.KeyedSHA1: "keyed sha1", config.MeticulousSHA1: "meticulous keyed sha1",
	config.KeyedMD5: "keyed md5", config.MeticulousMD5: "meticulous keyed md5",
}

var downPacket = packet{state: down, multiplier: 3, myDiscriminator: 1, minTx: time.Second, minRx: time.Second}

func signed(auth Auth, sequence uint32) []byte {
	signer := authenticator{Auth: auth, nextSequence: sequence}
	return signer.sign(downPacket.appendTo(nil))
}

func TestPacketsThatFailAuthentication(t *testing.T) {
	ours := Auth{Type: config.KeyedSHA1, KeyID: 1, Key: "key"}
	changed := func(offset int, value byte) []byte {
		b := signed(ours, 0)
		b[offset] = value
		return b
	}
	for reason, b := range map[string][]byte{
		"not authenticated":    signed(Auth{}, 0),
		"--bfd-auth keyed-md5": signed(Auth{Type: config.KeyedMD5, KeyID: 1, Key: "key"}, 0),
		"of type 1":            changed(authTypeOffset, 1),
		"--bfd-key-id 0":       signed(Auth{Key: "key"}, 0),
		"password differs":     signed(Auth{KeyID: 1, Key: "other"}, 0),
		"fail authentication":  changed(2, 4),
		"packets are malform":  changed(authLenOffset, 24),
		"malformed":            changed(3, packetSize),
	} {
		a := authenticator{Auth: ours}
		if _, err := a.accept(b, time.Second, time.Now()); err == nil || !strings.Contains(err.Error(), reason) || !a.knownUntil.IsZero() {
			t.Errorf("got %v, want %q and no sequence number learnt", err, reason)
		}
	}
	if _, err := new(authenticator).accept(signed(ours, 0), time.Second, time.Now()); !errors.Is(err, errAuthenticated) {
		t.Errorf("without a key: %v", err)
	}
}

func TestSequenceNumbers(t *testing.T) {
	const last = 1<<32 - 2
	for kind := range birdTypes {
		auth := Auth{Type: kind, Key: "key"}
		for _, c := range []struct {
			sequence uint32
			silence  time.Duration
			accepted bool
		}{
			{last, 0, !strings.HasPrefix(kind.String(), "meticulous")},
			{last + 1, 0, true},
			{7, 0, true}, // It is nine ahead, past the end of the number space.
			{8, 0, false},
			{last - 1, 6*time.Second - 1, false},
			{last - 1, 6 * time.Second, true},
		} {
			a, now := authenticator{Auth: auth}, time.Now()
			_, first := a.accept(signed(auth, last), interval, now)
			_, err := a.accept(signed(auth, c.sequence), interval, now.Add(c.silence))
			if first != nil || (err == nil) != c.accepted {
				t.Errorf("%s, %+v: %v, then %v", kind, c, first, err)
			}
		}
	}
}

func TestAuthenticationAllocatesNothing(t *testing.T) {
	for kind := range birdTypes {
		a, buf := authenticator{Auth: Auth{Type: kind, Key: "key"}}, make([]byte, 0, 64)
		allocations := testing.AllocsPerRun(10, func() {
			if _, err := a.accept(a.sign(downPacket.appendTo(buf)), interval, time.Now()); err != nil {
				t.Error(err)
			}
		})
		if allocations > 0 {
			t.Errorf("%s allocates %v times for each packet", kind, allocations)
		}
	}
}

// FuzzAuthentication checks that no packet is accepted unless it has the digest that the key gives.
func FuzzAuthentication(f *testing.F) {
	for kind := range birdTypes {
		f.Add(uint8(kind), signed(Auth{Type: kind, Key: "key"}, 1))
	}
	f.Fuzz(func(t *testing.T, kind uint8, b []byte) {
		a := authenticator{Auth: Auth{Type: config.BFDAuth(kind % 4), Key: "key"}}
		if _, err := a.accept(b, interval, time.Now()); err != nil {
			return
		}
		if digest := a.digest(b); !slices.Equal(b[digestOffset:b[3]], digest[:a.Type.KeySize()]) {
			t.Errorf("accepted %x", b)
		}
	})
}

func TestNewKeyOrAddressIsNoFailure(t *testing.T) {
	_, a, b, link := newPair(t)
	near, far := serve(t, a, b), serve(t, b, a)
	auth := Auth{Type: config.MeticulousSHA1, Key: "key"}
	onLink := func(from, to *lab.Host) Ends {
		return Ends{Local: pw.RouterIDFrom(link.Address(from)), Remote: pw.RouterIDFrom(link.Address(to)), SingleHop: true}
	}
	bothUp := func() {
		await(t, near, b.ID, isUp)
		await(t, far, a.ID, isUp)
	}
	bothUp()

	// A failure would last until the session is up again, and says does not take one.
	near.SetPeers([]Peer{{Address: b.ID, Interval: relaxed, Auth: auth}})
	await(t, near, b.ID, says("not authenticated"))
	await(t, far, a.ID, says("we have no password"))
	far.SetPeers([]Peer{{Address: a.ID, Interval: relaxed, Auth: auth}})
	bothUp()

	near.SetPeers([]Peer{{Address: b.ID, Interval: relaxed, Auth: auth, Ends: onLink(a, b)}})
	await(t, far, a.ID, says("turned BFD off"))
	far.SetPeers([]Peer{{Address: a.ID, Interval: relaxed, Auth: auth, Ends: onLink(b, a)}})
	bothUp()
	link.Silence()
	await(t, near, b.ID, hasFailed)
}

// startBIRD starts BIRD's BFD. It returns a function that waits until BIRD shows a session in the given state.
func startBIRD(t *testing.T, l *lab.Lab, h *lab.Host, bfd string) (wait func(state string)) {
	socket := filepath.Join(l.Dir, "bird.ctl")
	file := l.File("bird.conf", fmt.Sprintf("log stderr all; router id %s; protocol device {}; protocol bfd { %s };", h.ID, bfd))
	bird := h.NewProcess("bird")
	bird.Start(exec.Command(nstest.NeedTool(t, "/usr/sbin/bird"), "-f", "-c", file, "-s", socket))
	return func(state string) {
		t.Helper()
		l.Wait("BIRD's session to be "+state, func() error {
			bird.MustRun()
			out, _ := exec.Command("/usr/sbin/birdc", "-s", socket, "show bfd sessions").CombinedOutput()
			if !regexp.MustCompile(`\s` + state + `\s`).Match(out) {
				return errors.New(string(out))
			}
			return nil
		})
	}
}

func TestBIRD(t *testing.T) {
	t.Parallel()
	for kind, birdType := range birdTypes {
		t.Run(kind.String(), func(t *testing.T) {
			l, a, b, link := newPair(t)
			auth := Auth{Type: kind, KeyID: 7, Key: "a key"}
			peer := Peer{Address: b.ID, Interval: relaxed}
			place, neighbour := "multihop", fmt.Sprintf("%s local %s multihop", a.ID, b.ID)
			// Each hash is tried multihop with a short key, and single-hop with its longest.
			if strings.HasPrefix(birdType, "meticulous") {
				auth.Key = strings.Repeat("k", kind.KeySize())
				peer.Ends = Ends{Local: pw.RouterIDFrom(link.Address(a)), Remote: pw.RouterIDFrom(link.Address(b)), SingleHop: true}
				place, neighbour = `interface "*"`, link.Address(a).String()
			}
			wait := startBIRD(t, l, b, fmt.Sprintf("%s { interval 300 ms; authentication %s; password %q { id 7; }; }; neighbor %s;",
				place, birdType, auth.Key, neighbour))
			s := serve(t, a)

			peer.Auth = auth
			peer.Auth.Key = "wrong"
			s.SetPeers([]Peer{peer})
			await(t, s, b.ID, says("password differs"))
			wait("Down")

			peer.Auth = auth
			s.SetPeers([]Peer{peer})
			await(t, s, b.ID, isUp)
			wait("Up")

			// A daemon that starts again has other sequence numbers.
			s.Close()
			wait("Down")
			s = serve(t, a)
			s.SetPeers([]Peer{peer})
			await(t, s, b.ID, isUp)
			wait("Up")
		})
	}
}
