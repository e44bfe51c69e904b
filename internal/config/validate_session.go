package config

import (
	"cmp"
	"math"
	"time"
	"unicode/utf8"

	"github.com/mspw/mspw/internal/pw"
)

// The limits on LDP's timers. A hold time is sent as 16 bits of seconds, whose largest value means "for ever" in a Hello.
const (
	minHelloInterval = Duration(100 * time.Millisecond)
	minHoldTime      = Duration(time.Second)
	maxHoldTime      = Duration((math.MaxUint16 - 1) * time.Second)
)

// session checks the addresses and timers of a peer's LDP session.
func (c *checker) session(p *Peer) {
	c.peerAddress("hello-address", p.HelloAddress, p)
	c.peerAddress("local-address", p.LocalAddress, p)
	if p.LocalAddress != 0 && (p.LocalAddress == p.Address || p.LocalAddress == p.HelloAddress) {
		c.fail("local-address", "%s is the peer's address: give one of this PE's", p.LocalAddress)
	}
	c.holdTime("hello-hold", p.HelloHold)
	c.holdTime("keepalive", p.KeepAlive)
	hold := cmp.Or(p.HelloHold, Duration(DefaultHelloHold))
	if p.HelloInterval != 0 && (p.HelloInterval < minHelloInterval || p.HelloInterval >= hold) {
		c.fail("hello-interval", "%s must be at least %s, and less than the hello-hold of %s", p.HelloInterval, minHelloInterval, hold)
	}
	if p.LDP == Off {
		c.failIf(p.HelloAddress != 0, "hello-address", "needs ldp")
		c.failIf(p.LocalAddress != 0, "local-address", "needs ldp")
		c.failIf(p.HelloInterval != 0, "hello-interval", "needs ldp")
		c.failIf(p.HelloHold != 0, "hello-hold", "needs ldp")
		c.failIf(p.KeepAlive != 0, "keepalive", "needs ldp")
	}
}

// peerAddress refuses an address that cannot lead to or from the peer's machine.
func (c *checker) peerAddress(key string, address pw.RouterID, p *Peer) {
	if address.Addr().IsLoopback() && !p.Address.Addr().IsLoopback() {
		c.fail(key, "%s is a host-local address", address)
	}
}

func (c *checker) holdTime(key string, d Duration) {
	if d != 0 && (d < minHoldTime || d > maxHoldTime || d%Duration(time.Second) != 0) {
		c.fail(key, "%s is not a whole number of seconds from %s to %s", d, minHoldTime, maxHoldTime)
	}
}

// bfd checks the settings of BFD. They may stay while BFD is off, so that it can be turned on again as it was.
func (c *checker) bfd(p *Peer) {
	c.interval("bfd", p.BFD, minInterval)
	c.peerAddress("bfd-address", p.BFDAddress, p)
	key, err := p.BFDKey()
	if err != nil {
		c.fail("bfd-password-file", "%v", err)
	}
	c.atMost("bfd-password-file", len(key), p.BFDAuth.KeySize(), "bytes of key for "+p.BFDAuth.String())
	if p.BFDPasswordFile == "" {
		c.failIf(p.BFDAuth != 0, "bfd-auth", "needs bfd-password-file")
		c.failIf(p.BFDKeyID != 0, "bfd-key-id", "needs bfd-password-file")
	}
}

func (c *checker) passwords(p *Peer) {
	for _, password := range p.Passwords() {
		key := password.FileKey()
		c.atMost(key, len(*password.File), maxPath, "bytes in its path")
		c.failIf(!utf8.ValidString(*password.Text), key, "does not hold UTF-8 text")
		c.failIf(*password.Text != "" && *password.File == "", key, "is required with a password: it stands for the key in an export")
	}
	c.atMost("password-file", len(p.Password), maxPassword, "bytes of key")
}
