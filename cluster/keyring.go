package cluster

import (
	"bytes"
	"crypto/tls"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/memberlist"
)

const (
	// MaxSecrets is how many secrets a member may be given: the new one and the old one.
	MaxSecrets = 2
	// maxKeys also counts the secrets that a member keeps while others have no newer one.
	maxKeys = 2 * MaxSecrets
	// retireDelay lets the requests finish that were forwarded under an old secret.
	retireDelay = 2 * time.Second
)

// keyID names a secret without giving it away.
type keyID [4]byte

func (id keyID) String() string { return hex.EncodeToString(id[:]) }

// key is all that is derived from one secret.
type key struct {
	id     keyID
	tls    *tls.Config
	gossip []byte
	hello  []byte
}

func newKey(s Secret) (*key, error) {
	id, idErr := s.derive("id")
	gossip, gossipErr := s.derive("gossip")
	hello, helloErr := s.derive("hello")
	config, tlsErr := s.tlsConfig()
	if err := errors.Join(idErr, gossipErr, helloErr, tlsErr); err != nil {
		return nil, err
	}
	return &key{id: keyID(id), tls: config, gossip: gossip, hello: hello}, nil
}

// keyring holds the secrets that this member accepts. A secret that the operator
// has taken away is kept until every other member has one of those that are given.
// So the secret can be changed on one member after another.
type keyring struct {
	mu        sync.Mutex
	given     []*key
	retiring  []*key    // These were given earlier.
	preferred *key      // The most members have this one.
	lastUsed  keyID     // The latest handshake succeeded with this one.
	neededAt  time.Time // Another member last needed a retiring key then.
	gossip    *memberlist.Keyring
}

func newKeyring(secrets []Secret) (*keyring, error) {
	k := &keyring{gossip: new(memberlist.Keyring)}
	return k, k.give(secrets)
}

// give replaces the given secrets.
func (k *keyring) give(secrets []Secret) error {
	if len(secrets) == 0 || len(secrets) > MaxSecrets || slices.Contains(secrets, Secret{}) {
		return fmt.Errorf("a member needs 1 to %d cluster secrets", MaxSecrets)
	}
	var given []*key
	for _, s := range secrets {
		derived, err := newKey(s)
		if err != nil {
			return err
		}
		if findKey(given, derived.id) == nil {
			given = append(given, derived)
		}
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	earlier := slices.DeleteFunc(k.held(), func(old *key) bool { return findKey(given, old.id) != nil })
	// After several changes in a row, the oldest secrets are those that the other members still have.
	k.retiring = earlier[max(0, len(earlier)+len(given)-maxKeys):]
	k.given = given
	k.neededAt = time.Now()
	if k.preferred == nil || findKey(k.held(), k.preferred.id) == nil {
		k.preferred = given[len(given)-1]
	}
	return k.updateGossip()
}

func findKey(keys []*key, id keyID) *key {
	i := slices.IndexFunc(keys, func(k *key) bool { return k.id == id })
	if i < 0 {
		return nil
	}
	return keys[i]
}

// held returns the keys, the newest first. The caller holds the lock.
func (k *keyring) held() []*key { return slices.Concat(k.given, k.retiring) }

// all returns the keys, the newest first.
func (k *keyring) all() []*key {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.held()
}

// inOrderOfUse returns the keys, with the preferred one first.
func (k *keyring) inOrderOfUse() []*key {
	k.mu.Lock()
	defer k.mu.Unlock()
	rest := slices.DeleteFunc(k.held(), func(other *key) bool { return other.id == k.preferred.id })
	return slices.Insert(rest, 0, k.preferred)
}

func (k *keyring) noteUse(used *key) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.lastUsed = used.id
}

// follow chooses the preferred key, given the keys of each other member. It returns the keys that it has
// stopped accepting. A member whose keys are not known is taken to have only our oldest.
func (k *keyring) follow(members [][]keyID) (retired []*key, err error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	held := k.held()
	holders := map[keyID]int{}
	for _, ids := range members {
		if len(ids) == 0 {
			ids = []keyID{held[len(held)-1].id}
		}
		for _, id := range ids {
			holders[id]++
		}
		hasGiven := slices.ContainsFunc(ids, func(id keyID) bool { return findKey(k.given, id) != nil })
		if !hasGiven {
			k.neededAt = time.Now()
		}
	}
	if len(members) == 0 {
		holders[k.lastUsed]++ // A member that is joining, or being joined, has heard no Hello yet.
	}
	if time.Since(k.neededAt) > retireDelay {
		retired = k.retiring
		k.retiring = nil
	}
	best := slices.MaxFunc(k.held(), func(a, b *key) int { return holders[a.id] - holders[b.id] })
	if best == k.preferred && len(retired) == 0 {
		return nil, nil
	}
	k.preferred = best
	return retired, k.updateGossip()
}

// updateGossip makes memberlist's keyring match this one.
func (k *keyring) updateGossip() error {
	held := k.held()
	for _, wanted := range append(held, k.preferred) {
		if err := k.gossip.AddKey(wanted.gossip); err != nil {
			return err
		}
		// UseKey moves a key to the front, so the keys to remove end up last.
		if err := k.gossip.UseKey(wanted.gossip); err != nil {
			return err
		}
	}
	// RemoveKey would race with memberlist's readers for any key but the last.
	for _, old := range slices.Backward(k.gossip.GetKeys()) {
		if slices.ContainsFunc(held, func(wanted *key) bool { return bytes.Equal(wanted.gossip, old) }) {
			break
		}
		if err := k.gossip.RemoveKey(old); err != nil {
			return err
		}
	}
	return nil
}

// SetSecrets replaces this member's secrets, the newest first. A secret that is
// left out is accepted until every other member has one of these.
func (c *Cluster) SetSecrets(secrets []Secret) error {
	if c.network.keys == nil {
		return errors.New("a member without a cluster address has no secret")
	}
	return c.network.keys.give(secrets)
}

// followKeys uses the secret that the other members have, and closes the connections of one that nobody needs.
func (c *Cluster) followKeys(others []endpoint) {
	members := make([][]keyID, len(others))
	for i, p := range others {
		members[i] = c.roster.get(p.id).keys
	}
	retired, err := c.network.keys.follow(members)
	if err != nil {
		c.log.Error("cannot change the secret for gossip", "error", err)
	}
	for _, old := range retired {
		c.log.Info("every member has a newer cluster secret, so the old one is no longer accepted", "secret", old.id)
		c.network.closeConnectionsOf(old.id)
	}
}
