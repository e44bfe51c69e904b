package bfd

import (
	"crypto/md5"
	"crypto/sha1"
	"crypto/subtle"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/mspw/mspw/internal/config"
)

// Auth says how a session's packets are authenticated (RFC 5880 §6.7). Without a key, they are not.
type Auth struct {
	Type  config.BFDAuth
	KeyID uint8
	Key   string // at most Type.KeySize octets
}

// authTypes has the Auth Type field of each type (RFC 5880 §4.1).
var authTypes = [...]byte{config.KeyedMD5: 2, config.MeticulousMD5: 3, config.KeyedSHA1: 4, config.MeticulousSHA1: 5}

// The Authentication Section follows the packet's fixed part (RFC 5880 §4.3, §4.4).
const (
	authTypeOffset = packetSize
	authLenOffset  = packetSize + 1
	keyIDOffset    = packetSize + 2
	sequenceOffset = packetSize + 4
	digestOffset   = packetSize + 8
)

// These say why a packet fails authentication. They are shown as the reason why a session is not up.
var (
	errUnauthenticated = errors.New("the peer's packets are not authenticated, and we have a BFD password")
	errWrongDigest     = errors.New("the peer's packets fail authentication: its BFD password differs from ours")
	errSequence        = errors.New("the peer's packets are out of sequence: it has restarted, or they are replayed")
)

// authTypeError is the Auth Type of a packet, which is not ours.
type authTypeError byte

func (e authTypeError) Error() string {
	if i := slices.Index(authTypes[:], byte(e)); i >= 0 {
		return fmt.Sprintf("the peer uses another type of authentication: give --bfd-auth %s", config.BFDAuth(i))
	}
	return fmt.Sprintf("the peer uses authentication of type %d, and we have only keyed SHA-1 and keyed MD5", byte(e))
}

// keyIDError is the Auth Key ID of a packet, which is not ours.
type keyIDError byte

func (e keyIDError) Error() string {
	return fmt.Sprintf("the peer uses another key ID: give --bfd-key-id %d", byte(e))
}

// authenticator signs the packets to one peer, and checks those from it (RFC 5880 §6.7.3, §6.7.4).
type authenticator struct {
	Auth
	nextSequence uint32    // bfd.XmitAuthSeq, which must start at random
	lastSequence uint32    // bfd.RcvAuthSeq
	knownUntil   time.Time // bfd.AuthSeqKnown is 1 before this time
}

func (a *authenticator) meticulous() bool {
	return a.Type == config.MeticulousSHA1 || a.Type == config.MeticulousMD5
}

// packetSize returns the length of a packet with its Authentication Section.
func (a *authenticator) packetSize() int { return digestOffset + a.Type.KeySize() }

// sign appends the Authentication Section to a packet, if there is a key.
// Each packet takes the next sequence number, which the meticulous types require and the others allow.
func (a *authenticator) sign(b []byte) []byte {
	if a.Key == "" {
		return b
	}
	b[1] |= byte(authenticated)
	b[3] = byte(a.packetSize())
	b = append(b, authTypes[a.Type], byte(a.packetSize()-packetSize), a.KeyID, 0)
	b = binary.BigEndian.AppendUint32(b, a.nextSequence)
	a.nextSequence++
	digest := a.digest(b)
	return append(b, digest[:a.Type.KeySize()]...)
}

// digest returns the digest of a packet that has the key in the place of its digest. MD5 fills only the first 16 octets.
func (a *authenticator) digest(b []byte) (digest [sha1.Size]byte) {
	var keyed [digestOffset + sha1.Size]byte
	copy(keyed[:digestOffset], b)
	copy(keyed[digestOffset:], a.Key)
	if a.Type.KeySize() == sha1.Size {
		return sha1.Sum(keyed[:])
	}
	short := md5.Sum(keyed[:digestOffset+md5.Size])
	copy(digest[:], short[:])
	return digest
}

// accept decodes a packet and authenticates it. minRx is our Required Min RX Interval.
func (a *authenticator) accept(b []byte, minRx time.Duration, now time.Time) (packet, error) {
	if a.Key == "" {
		return parse(b)
	}
	p, err := decode(b)
	if err != nil {
		return packet{}, err
	}
	if p.flags&authenticated == 0 {
		return packet{}, errUnauthenticated
	}
	if err := a.verify(b[:b[3]]); err != nil {
		return packet{}, err
	}
	// The digest is checked first, so that a forged packet cannot set the sequence number that we expect.
	sequence := binary.BigEndian.Uint32(b[sequenceOffset:])
	ahead := sequence - a.lastSequence
	outOfSequence := ahead > 3*uint32(p.multiplier) || ahead == 0 && a.meticulous()
	if outOfSequence && now.Before(a.knownUntil) {
		return packet{}, errSequence
	}
	// After twice the detection time we take any number, so that a peer that has restarted is heard again (RFC 5880 §6.8.1).
	detectionTime := time.Duration(p.multiplier) * max(minRx, p.minTx)
	a.lastSequence = sequence
	a.knownUntil = now.Add(2 * detectionTime)
	return p, nil
}

// verify checks all of a packet's Authentication Section but its sequence number.
func (a *authenticator) verify(b []byte) error {
	switch {
	case len(b) <= keyIDOffset:
		return errMalformed
	case b[authTypeOffset] != authTypes[a.Type]:
		return authTypeError(b[authTypeOffset])
	case len(b) != a.packetSize() || int(b[authLenOffset]) != len(b)-packetSize:
		return errMalformed
	case b[keyIDOffset] != a.KeyID:
		return keyIDError(b[keyIDOffset])
	}
	digest := a.digest(b)
	if subtle.ConstantTimeCompare(b[digestOffset:], digest[:a.Type.KeySize()]) == 0 {
		return errWrongDigest
	}
	return nil
}
