package config

import (
	"encoding/hex"
	"errors"
	"fmt"
	"strconv"
	"strings"
)

// BFDAuth is a type of BFD authentication (RFC 5880 §6.7).
type BFDAuth uint8

// The types of authentication.
const (
	KeyedSHA1 BFDAuth = iota
	MeticulousSHA1
	KeyedMD5
	MeticulousMD5
)

var bfdAuths = keywords[BFDAuth]{"keyed-sha1", "meticulous-sha1", "keyed-md5", "meticulous-md5"}

func (a BFDAuth) String() string { return bfdAuths[a] }

// MarshalText writes the keyword.
func (a BFDAuth) MarshalText() ([]byte, error) { return []byte(a.String()), nil }

// UnmarshalText reads the keyword, in any letter case.
func (a *BFDAuth) UnmarshalText(text []byte) error { return bfdAuths.read(a, text) }

// KeySize returns the length of the longest key, in octets. The digest has the same length.
func (a BFDAuth) KeySize() int {
	if a == KeyedMD5 || a == MeticulousMD5 {
		return 16
	}
	return 20
}

// KeyID is BFD's Auth Key ID. It holds the ID minus one, so that the zero value is the default, which is 1.
type KeyID uint8

// Number returns the ID as it is sent.
func (k KeyID) Number() uint8 { return uint8(k) + 1 }

func (k KeyID) String() string { return strconv.Itoa(int(k.Number())) }

// MarshalJSON writes the ID as a number.
func (k KeyID) MarshalJSON() ([]byte, error) { return []byte(k.String()), nil }

// UnmarshalJSON reads the ID from a number. A null changes nothing.
func (k *KeyID) UnmarshalJSON(text []byte) error {
	if string(text) == "null" {
		return nil
	}
	return k.UnmarshalText(text)
}

// UnmarshalText reads the ID.
func (k *KeyID) UnmarshalText(text []byte) error {
	var number uint8
	if err := Parse(&number, string(text)); err != nil {
		return fmt.Errorf("the key ID: %w", err)
	}
	*k = KeyID(number - 1)
	return nil
}

// hexPrefix starts a BFD password that is written in hexadecimal (RFC 5880 §6.7.3).
const hexPrefix = "hex:"

// BFDKey returns the octets of the BFD password. Its error does not quote the password.
func (p *Peer) BFDKey() (string, error) {
	digits, isHex := strings.CutPrefix(p.BFDPassword, hexPrefix)
	if !isHex {
		return p.BFDPassword, nil
	}
	key, err := hex.DecodeString(digits)
	if err != nil || len(key) == 0 {
		return "", errors.New(`starts with "` + hexPrefix + `", so the rest must be pairs of hexadecimal digits`)
	}
	return string(key), nil
}
