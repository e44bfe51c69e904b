package config

import (
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/mspw/mspw/internal/pw"
)

// The limits on one object.
const (
	maxName         = 64
	maxDescription  = 80 // RFC 8077 §6.4
	maxPassword     = 80 // Linux's longest TCP MD5 key
	maxPath         = 4096
	maxTunnelLabels = 8
	maxNextHops     = 16
	maxList         = 1024
	maxExplicitHops = 32
	maxAI           = 255 // the FEC element's info length is one octet
	minMTU          = 68
	maxVLAN         = 4094
	minInterval     = Duration(time.Millisecond) // of BFD and the echo
	minVCCVInterval = Duration(10 * time.Millisecond)
	maxInterval     = Duration(time.Minute)
)

// AutoPrefix starts the names of the cross-connects that signalling makes.
const AutoPrefix = "auto:"

// Object is something that is provisioned.
type Object interface {
	// Key returns the object's section, and its name there.
	Key() (section, name string)
	faults() Faults
}

// Key returns the section and the address.
func (p Peer) Key() (section, name string) { return PeersSection, p.Address.String() }

// Key returns the section and the prefix.
func (r Route) Key() (section, name string) { return RoutesSection, r.To.String() }

// Key returns the section and the name.
func (p Pseudowire) Key() (section, name string) { return PseudowiresSection, p.Name }

// Key returns the section and the name.
func (s Switch) Key() (section, name string) { return SwitchesSection, s.Name }

// Validate returns the peer's Faults. It does not look at other objects.
func (p Peer) Validate() error { return p.faults().Err() }

// Validate returns the route's Faults. It does not look at other objects.
func (r Route) Validate() error { return r.faults().Err() }

// Validate returns the pseudowire's Faults. It does not look at other objects.
func (p Pseudowire) Validate() error { return p.faults().Err() }

// Validate returns the switch's Faults. It does not look at other objects.
func (s Switch) Validate() error { return s.faults().Err() }

// Validate returns the Faults of every object. It does not compare the objects with each other.
func (d *Document) Validate() error {
	var all Faults
	for o := range d.All() {
		all = append(all, o.faults()...)
		if len(all) >= maxFaults {
			break
		}
	}
	return all.Err()
}

// checker collects one object's faults. Each message starts with the key, as in "vlan 5000 is outside 1-4094".
type checker struct{ found Faults }

func (c *checker) fail(key, format string, args ...any) {
	c.found = append(c.found, Fault{Key: key, Message: key + " " + fmt.Sprintf(format, args...)})
}

func (c *checker) failIf(wrong bool, key, message string) {
	if wrong {
		c.fail(key, "%s", message)
	}
}

func (c *checker) atMost(key string, n, limit int, unit string) {
	if n > limit {
		c.fail(key, "has %d %s; the limit is %d", n, unit, limit)
	}
}

func (c *checker) name(name string) {
	c.failIf(name == "", "name", "is required")
	c.atMost("name", len(name), maxName, "bytes")
	c.failIf(!isWord(name) || strings.HasPrefix(name, "-"), "name", "must be printable, without spaces, and not start with a dash")
	c.failIf(strings.HasPrefix(name, AutoPrefix), "name", `must not start with "`+AutoPrefix+`", which marks what signalling made`)
}

func (c *checker) description(text string) {
	c.atMost("description", len(text), maxDescription, "bytes")
	c.failIf(!utf8.ValidString(text), "description", "is not UTF-8")
}

func (c *checker) label(key string, l pw.Label) {
	if l == 0 {
		c.fail(key, "is required for static signalling")
	} else if l < pw.MinLabel || l > pw.MaxLabel {
		c.fail(key, "%d is outside %d-%d", l, pw.MinLabel, pw.MaxLabel)
	}
}

func (c *checker) mtu(mtu uint16) {
	if mtu != 0 && mtu < minMTU {
		c.fail("mtu", "%d is outside %d-65535", mtu, minMTU)
	}
}

// interval checks the time between the packets of BFD or the echo. Zero leaves it unset.
func (c *checker) interval(key string, d, least Duration) {
	if d != 0 && (d < least || d > maxInterval) {
		c.fail(key, "%s is outside %s-%s", d, least, maxInterval)
	}
}

// faultsOf returns the faults, each naming the given object.
func (c *checker) faultsOf(section, name string) Faults {
	for i := range c.found {
		c.found[i].Section = section
		c.found[i].Name = name
	}
	return c.found
}

func isWord(s string) bool {
	return utf8.ValidString(s) && !strings.ContainsFunc(s, func(r rune) bool { return r == ' ' || !unicode.IsPrint(r) })
}

func (p Peer) faults() Faults {
	var c checker
	c.failIf(p.Address == 0, "address", "is required")
	c.description(p.Description)
	c.session(&p)
	c.bfd(&p)
	if p.Echo != EchoOff {
		c.interval("echo", Duration(p.Echo), minInterval)
		c.failIf(p.LDP == Off && p.Echo != 0, "echo", "needs ldp, which brings the peer's echo label")
	}
	c.passwords(&p)
	c.failIf(p.MaxPseudowires < 0, "max-pseudowires", "is negative")
	c.atMost("allow-target", len(p.AllowTarget), maxList, "prefixes")
	c.via(p.Via)
	c.atMost("tunnel-labels", len(p.TunnelLabels), maxTunnelLabels, "labels")
	for _, l := range p.TunnelLabels {
		if l > pw.MaxLabel || l < pw.MinLabel && l != pw.ExplicitNull && l != pw.ImplicitNull {
			c.fail("tunnel-labels", "has %d, which is neither a null label (0 or 3) nor within %d-%d", l, pw.MinLabel, pw.MaxLabel)
		}
	}
	c.failIf(p.LDP == Off && p.Gateway, "gateway", "needs ldp")
	return c.faultsOf(p.Key())
}

func (r Route) faults() Faults {
	var c checker
	c.failIf(len(r.Via) == 0 || slices.Contains(r.Via, 0), "via", "is required: the peers that lead there")
	c.atMost("via", len(r.Via), maxNextHops, "peers")
	for i, via := range r.Via[:min(len(r.Via), maxNextHops)] {
		if slices.Contains(r.Via[:i], via) {
			c.fail("via", "names %s twice", via)
		}
	}
	return c.faultsOf(r.Key())
}

func (p Pseudowire) faults() Faults {
	var c checker
	c.name(p.Name)
	c.description(p.Description)
	c.attachment(&p)
	c.identity(&p)
	c.unused(&p)
	c.atMost("explicit-route", len(p.ExplicitRoute), maxExplicitHops, "hops")
	c.mtu(p.MTU)
	c.interval("vccv-bfd", p.VCCVBFD, minVCCVInterval)
	c.failIf(p.Sequencing && p.ControlWord == Off, "sequencing", "needs the control word")
	hasBackup := p.BackupRemote != 0 || p.BackupID != 0 || p.BackupTAII != ""
	differs := p.BackupRemote != 0 && p.BackupRemote != p.Remote || p.BackupID != 0 && p.BackupID != p.ID ||
		p.BackupTAII != "" && p.BackupTAII != p.TAII
	c.failIf(hasBackup && !differs, "backup-remote", "or the backup's identifier must differ from the primary's")
	return c.faultsOf(p.Key())
}

func (c *checker) attachment(p *Pseudowire) {
	c.failIf(p.Interface == "", "interface", "is required")
	if len(p.Interface) > 15 || !isWord(p.Interface) || strings.ContainsAny(p.Interface, "/:") {
		c.fail("interface", "%q cannot be an interface's name", p.Interface)
	}
	if p.VLAN > maxVLAN {
		c.fail("vlan", "%d is outside 1-%d", p.VLAN, maxVLAN)
	}
	if p.Type != 0 && p.Type != pw.Ethernet && p.Type != pw.EthernetTagged && p.Type != pw.IP {
		c.fail("type", "%s cannot be ended here, only switched: use %s, %s or %s", p.Type, pw.Ethernet, pw.EthernetTagged, pw.IP)
	}
	c.failIf(p.Type == pw.IP && p.VLAN != 0, "vlan", "does not go with type ip")
	c.failIf(p.RequestVLAN && (p.Type != pw.EthernetTagged || p.VLAN == 0), "request-vlan", "needs type ethernet-tagged and a vlan")
}

// identity checks the keys that name the far PE and the pseudowire there.
func (c *checker) identity(p *Pseudowire) {
	generalized := p.Signaling == AII || p.Signaling == MSPW && p.AGI+p.SAII+p.TAII != ""
	if !generalized {
		c.failIf(p.Remote == 0, "remote", "is required: the far end's router ID")
		c.failIf(p.ID == 0 && p.Signaling != Static, "id", "is required: a number from 1 that both ends share")
		if p.Signaling == Static {
			c.label("local-label", p.LocalLabel)
			c.label("remote-label", p.RemoteLabel)
		}
		return
	}
	_, routable := p.TAII.AII()
	c.failIf(p.SAII == "", "saii", "is required on FEC 129")
	c.failIf(p.TAII == "" && p.Role == Active, "taii", "is required at the active end")
	c.failIf(p.TAII != "" && !routable && p.Remote == 0, "remote", "is required unless taii is of the form AS:ADDRESS:NUMBER")
	c.failIf(p.TAII != "" && p.TAII == p.SAII && p.Remote == 0, "taii", "is the same as saii")
	for _, taii := range [...]pw.Identifier{p.TAII, p.BackupTAII} {
		if n := len(pw.NewAI(p.AGI, p.SAII, taii)); n > maxAI {
			c.atMost("saii", n, maxAI, "bytes together with agi and taii")
			break
		}
	}
}

// unused refuses the keys that the pseudowire's signalling would ignore.
func (c *checker) unused(p *Pseudowire) {
	only := func(set bool, key string, kinds ...Signaling) {
		if !set || slices.Contains(kinds, p.Signaling) {
			return
		}
		names := make([]string, len(kinds))
		for i, kind := range kinds {
			names[i] = kind.String()
		}
		c.fail(key, "is for signaling %s, not %s", strings.Join(names, " or "), p.Signaling)
	}
	only(p.ID != 0, "id", MSPW, PWid, Static)
	only(p.AGI != "", "agi", MSPW, AII)
	only(p.SAII != "", "saii", MSPW, AII)
	only(p.TAII != "", "taii", MSPW, AII)
	only(p.LocalLabel != 0, "local-label", Static)
	only(p.RemoteLabel != 0, "remote-label", Static)
	only(p.Role != Elected, "role", MSPW, AII)
	only(p.TTL != 0 && p.VCCVBFD == 0, "ttl", MSPW) // VCCV BFD may need the distance to the far end.
	only(p.Bandwidth != 0, "bandwidth", MSPW, AII)
	only(p.ReverseBandwidth != 0, "reverse-bandwidth", MSPW, AII)
	only(len(p.ExplicitRoute) != 0, "explicit-route", MSPW, AII)
	only(p.Backup != NoBackup, "backup", MSPW)
	only(p.BackupRemote != 0, "backup-remote", PWid, AII)
	only(p.BackupID != 0, "backup-id", PWid)
	only(p.BackupTAII != "", "backup-taii", AII)
}

func (s Switch) faults() Faults {
	var c checker
	c.name(s.Name)
	c.mtu(s.MTU)
	a, b := s.Segments[0], s.Segments[1]
	if a.Peer == 0 || b.Peer == 0 {
		c.fail("segments", "is required: two of them")
		return c.faultsOf(s.Key())
	}
	c.segment(a)
	c.segment(b)
	c.failIf(a == b || a.LocalLabel != 0 && a.LocalLabel == b.LocalLabel, "segments", "names the same segment twice")
	if s.Type == pw.AnyType || s.Type == pw.MultiSegment {
		c.fail("type", "%s is not the type of a circuit", s.Type)
	}
	if s.Type.NeedsControlWord() && s.ControlWord == Off {
		c.fail("control-word", "cannot be off for type %s", s.Type)
	}
	return c.faultsOf(s.Key())
}

func (c *checker) segment(s Segment) {
	_, saii, taii := s.AI.Split()
	static := s.LocalLabel != 0 || s.RemoteLabel != 0
	switch {
	case static && (min(s.LocalLabel, s.RemoteLabel) < pw.MinLabel || max(s.LocalLabel, s.RemoteLabel) > pw.MaxLabel):
		c.fail("segments", "has %s, which needs a local-label and a remote-label within %d-%d", s, pw.MinLabel, pw.MaxLabel)
	case s.AI != "" && (static || s.ID != 0 || saii == "" || taii == ""), s.AI == "" && !static && s.ID == 0:
		c.fail("segments", "has %s: %s", s, errSegmentForm)
	default:
		c.atMost("segments", len(s.AI), maxAI, "bytes of identifiers")
	}
}
