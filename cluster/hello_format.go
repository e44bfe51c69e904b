package cluster

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/hashicorp/raft"
)

// hello is the datagram that each member sends to every other, six times in an election timeout.
// It says what Raft does not, and it can take a second path when the members' own network fails.
// The first release neither sends nor reads it.
//
//	helloKind:8, count:8, count × key ID:32, JSON, count × HMAC-SHA256:128
//
// The sender signs it with each secret that it accepts, so one in common is enough.
type hello struct {
	RouterID netip.Addr    `json:"router_id"`
	Cluster  string        `json:"cluster"`
	Member   raft.ServerID `json:"member"`
	Run      string        `json:"run"`  // It differs with each start of the sender.
	Sent     time.Duration `json:"sent"` // It counts from that start.

	Witness bool `json:"witness,omitzero"`
	Leaving bool `json:"leaving,omitzero"` // The sender is being stopped.
	Stalled bool `json:"stalled,omitzero"` // Its disk hangs or fails, so nobody should wait for it.
	Faults  int  `json:"faults,omitzero"`  // See Cluster.SetFaults.

	RaftTerm uint64 `json:"raft_term"`
	Term     uint64 `json:"term,omitzero"` // It is the latest Term that the sender has begun.
	// Claim is held while that Term lasts, also without a quorum. Later it says that the lease is released.
	Claim claim `json:"claim,omitzero"`
	// Promise answers the latest Claim that the sender has accepted.
	Promise promise `json:"promise,omitzero"`

	SecondPath []netip.AddrPort    `json:"second_path,omitempty"` // The sender listens there too.
	Revisions  [MaxTopics]revision `json:"revisions"`
}

// promise says that a member has accepted the claim in the Hello that was sent at that time.
type promise struct {
	Claim claim         `json:"claim"`
	Sent  time.Duration `json:"sent"`
}

func (h *hello) holdsTerm() bool { return h.Claim.held() }

const (
	// helloKind is no first byte of memberlist's packets, which share the port.
	helloKind     = 'H'
	helloHeader   = 2
	signatureSize = 16
)

var errNoCommonSecret = errors.New("it is not signed with a secret of this member's")

func (h *hello) encode(keys []*key) ([]byte, error) {
	body, err := json.Marshal(h)
	if err != nil {
		return nil, err
	}
	signed := []byte{helloKind, byte(len(keys))}
	for _, k := range keys {
		signed = append(signed, k.id[:]...)
	}
	signed = append(signed, body...)
	datagram := signed
	for _, k := range keys {
		datagram = append(datagram, k.sign(signed)...)
	}
	return datagram, nil
}

func (k *key) sign(b []byte) []byte {
	mac := hmac.New(sha256.New, k.hello)
	mac.Write(b)
	return mac.Sum(nil)[:signatureSize]
}

// decodeHello checks a datagram's signature, and returns the Hello and the sender's keys.
func decodeHello(datagram []byte, keys []*key) (h hello, senders []keyID, err error) {
	if len(datagram) < helloHeader || datagram[0] != helloKind {
		return h, nil, errors.New("it is no Hello")
	}
	count := int(datagram[1])
	bodyStart := helloHeader + count*len(keyID{})
	bodyEnd := len(datagram) - count*signatureSize
	if count > maxKeys || bodyEnd < bodyStart {
		return h, nil, fmt.Errorf("%d bytes cannot hold %d signatures", len(datagram), count)
	}
	for id := range slices.Chunk(datagram[helloHeader:bodyStart], len(keyID{})) {
		senders = append(senders, keyID(id))
	}
	common := slices.IndexFunc(senders, func(id keyID) bool { return findKey(keys, id) != nil })
	if common < 0 {
		return h, nil, errNoCommonSecret
	}
	signature := datagram[bodyEnd+common*signatureSize:][:signatureSize]
	if !hmac.Equal(signature, findKey(keys, senders[common]).sign(datagram[:bodyEnd])) {
		return h, nil, errNoCommonSecret
	}
	if err := json.Unmarshal(datagram[bodyStart:bodyEnd], &h); err != nil {
		return h, nil, err
	}
	if len(h.SecondPath) > MaxSecondAddresses {
		return h, nil, fmt.Errorf("%d addresses are over the limit of %d", len(h.SecondPath), MaxSecondAddresses)
	}
	return h, senders, nil
}
