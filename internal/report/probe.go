package report

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
)

// ReplyMode says how the reply to a probe is sent.
type ReplyMode string

// These are reply modes 4 and 2 (RFC 8029 §3).
const (
	InPseudowire ReplyMode = "pseudowire"
	ByIP         ReplyMode = "ip"
)

// UnmarshalText reads a reply mode's name, in any letter case.
func (m *ReplyMode) UnmarshalText(text []byte) error {
	*m = ReplyMode(strings.ToLower(string(text)))
	if *m != InPseudowire && *m != ByIP {
		return fmt.Errorf("%q is not a reply mode: use %s or %s", text, InPseudowire, ByIP)
	}
	return nil
}

// The default and the limits of a Probe.
const (
	DefaultProbeTimeout = 2 * time.Second
	MaxProbeTimeout     = time.Minute
	MaxProbeSize        = 9216 // a jumbo frame; the data plane passes this and its ACH to the daemon
)

// Probe asks for a ping or a trace.
type Probe struct {
	Name      string          `json:"name"`
	Backup    bool            `json:"backup,omitzero"`     // use the best path that is not active
	Path      uint8           `json:"path,omitzero"`       // use this one of Pseudowire.Paths, counting from 1
	Hop       uint8           `json:"hop,omitzero"`        // go no further than this PE, counting from 1
	Size      uint16          `json:"size,omitzero"`       // pad each request's IP packet to this, rounded down to whole words
	Timeout   config.Duration `json:"timeout,omitzero"`    // for each answer
	ReplyMode ReplyMode       `json:"reply-mode,omitzero"` // default: InPseudowire
}

// Wait returns how long to wait for each answer.
func (p Probe) Wait() time.Duration { return cmp.Or(time.Duration(p.Timeout), DefaultProbeTimeout) }

// Validate returns what is wrong with the request. The error starts with a key.
func (p Probe) Validate() error {
	switch {
	case p.Name == "":
		return errors.New("name is required")
	case p.Backup && p.Path != 0:
		return errors.New("backup and path both choose the path: give one of them")
	case p.Size > MaxProbeSize:
		return fmt.Errorf("size is %d, and the limit is %d", p.Size, MaxProbeSize)
	case p.Wait() > MaxProbeTimeout:
		return fmt.Errorf("timeout is %v, and the limit is %v", p.Timeout, MaxProbeTimeout)
	}
	return nil
}

// Hop is the result of one echo request.
type Hop struct {
	TTL          int         `json:"ttl"`
	Address      pw.RouterID `json:"address"` // the PE that answered, or that should have
	FEC          string      `json:"fec"`     // the FEC of the segment that leads to that PE
	Code         int         `json:"code"`    // the return code (RFC 8029 §3.1); zero with no answer
	Result       string      `json:"result"`  // the code in words
	OK           bool        `json:"ok"`      // the PE switches or terminates the pseudowire
	Detail       string      `json:"detail,omitzero"`
	ReplyMode    ReplyMode   `json:"reply_mode,omitzero"` // how the answer came; empty with no answer
	Milliseconds float64     `json:"time_ms,omitzero"`    // the round-trip time
}

// Trace lists the PEs of a path, up to the first that fails. Its state is up if none fails.
type Trace struct {
	Name string `json:"name"`
	Condition
	Hops []Hop `json:"hops"`
}
