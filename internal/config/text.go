package config

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/mspw/mspw/internal/pw"
)

// keywords is an enumeration's names, in the order of its values.
type keywords[T ~uint8] []string

var (
	signalings = keywords[Signaling]{"ms-pw", "pwid", "aii", "static"}
	roles      = keywords[Role]{"elected", "active", "passive"}
	backups    = keywords[Backup]{"none", "any", "disjoint"}
	toggles    = keywords[Toggle]{"on", "off"}
	flowLabels = keywords[FlowLabel]{"off", "transmit", "receive", "both"}
	faultKinds = keywords[FaultKind]{"invalid", "not-found", "conflict"}
)

func (k keywords[T]) read(v *T, text []byte) error {
	i := slices.Index(k, strings.ToLower(string(text)))
	if i < 0 {
		return fmt.Errorf("%q is not one of %s", text, strings.Join(k, ", "))
	}
	*v = T(i)
	return nil
}

func (s Signaling) String() string { return signalings[s] }

// MarshalText writes the keyword.
func (s Signaling) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// UnmarshalText reads the keyword, in any letter case.
func (s *Signaling) UnmarshalText(text []byte) error { return signalings.read(s, text) }

func (r Role) String() string { return roles[r] }

// MarshalText writes the keyword.
func (r Role) MarshalText() ([]byte, error) { return []byte(r.String()), nil }

// UnmarshalText reads the keyword, in any letter case.
func (r *Role) UnmarshalText(text []byte) error { return roles.read(r, text) }

func (b Backup) String() string { return backups[b] }

// MarshalText writes the keyword.
func (b Backup) MarshalText() ([]byte, error) { return []byte(b.String()), nil }

// UnmarshalText reads the keyword, in any letter case.
func (b *Backup) UnmarshalText(text []byte) error { return backups.read(b, text) }

func (f FlowLabel) String() string { return flowLabels[f] }

// MarshalText writes the keyword.
func (f FlowLabel) MarshalText() ([]byte, error) { return []byte(f.String()), nil }

// UnmarshalText reads the keyword, in any letter case.
func (f *FlowLabel) UnmarshalText(text []byte) error { return flowLabels.read(f, text) }

func (t Toggle) String() string { return toggles[t] }

// MarshalText writes the keyword.
func (t Toggle) MarshalText() ([]byte, error) { return []byte(t.String()), nil }

// UnmarshalText also reads true and false, because YAML 1.1 tools rewrite on and off that way.
func (t *Toggle) UnmarshalText(text []byte) error {
	on, err := parseBool(string(text))
	if err != nil {
		return fmt.Errorf("%q is neither on nor off", text)
	}
	if on {
		*t = On
	} else {
		*t = Off
	}
	return nil
}

func parseBool(s string) (bool, error) {
	switch strings.ToLower(s) {
	case "true", "yes", "on", "1":
		return true, nil
	case "false", "no", "off", "0":
		return false, nil
	}
	return false, fmt.Errorf("%q is neither true nor false", s)
}

func (d Duration) String() string { return time.Duration(d).String() }

// MarshalText writes the duration with its unit.
func (d Duration) MarshalText() ([]byte, error) { return []byte(d.String()), nil }

// UnmarshalText reads a duration with its unit. "off" and "never" are zero.
func (d *Duration) UnmarshalText(text []byte) error {
	s := strings.ToLower(strings.ReplaceAll(string(text), " ", ""))
	if s == "off" || s == "never" {
		s = "0"
	}
	parsed, err := time.ParseDuration(s)
	if err != nil || parsed < 0 {
		return fmt.Errorf("%q is not a duration such as 10ms, 30s or 5m", text)
	}
	*d = Duration(parsed)
	return nil
}

func (e EchoInterval) String() string {
	switch e {
	case EchoOff:
		return "off"
	case 0:
		return "on"
	}
	return Duration(e).String()
}

// MarshalText writes "off", "on" for the default, or the interval with its unit.
func (e EchoInterval) MarshalText() ([]byte, error) { return []byte(e.String()), nil }

// UnmarshalText reads an interval with its unit, "off", or "on" for the default. Zero is "off" too, as it is for BFD.
func (e *EchoInterval) UnmarshalText(text []byte) error {
	// A YAML 1.1 tool rewrites a bare on or off as true or false.
	switch strings.ToLower(string(text)) {
	case "on", "true", "yes":
		*e = 0
		return nil
	case "false", "no":
		*e = EchoOff
		return nil
	}
	var interval Duration
	if err := interval.UnmarshalText(text); err != nil {
		return fmt.Errorf("%q is neither on, off nor an interval such as 10ms", text)
	}
	*e = cmp.Or(EchoInterval(interval), EchoOff)
	return nil
}

// String writes the peer and then the segment's identifier or labels:
//
//	198.51.100.2:100
//	198.51.100.2/agi=65001:10/saii=1/taii=2
//	198.51.100.2/local-label=1000/remote-label=2000
func (s Segment) String() string {
	text := s.Peer.String()
	if s.ID != 0 {
		text += ":" + strconv.FormatUint(uint64(s.ID), 10)
	}
	if ai := s.AI.String(); ai != "" {
		text += "/" + strings.ReplaceAll(ai, " ", "/")
	}
	if s.LocalLabel != 0 {
		text += fmt.Sprintf("/local-label=%d", s.LocalLabel)
	}
	if s.RemoteLabel != 0 {
		text += fmt.Sprintf("/remote-label=%d", s.RemoteLabel)
	}
	return text
}

// MarshalText writes what String does.
func (s Segment) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// UnmarshalText reads what String writes.
func (s *Segment) UnmarshalText(text []byte) error {
	parsed, err := parseSegment(string(text))
	if err != nil {
		return fmt.Errorf("segment %q: %w", text, err)
	}
	*s = parsed
	return nil
}

var errSegmentForm = errors.New("write PEER:ID, PEER/saii=X/taii=Y[/agi=Z] or PEER/local-label=N/remote-label=N")

func parseSegment(text string) (s Segment, err error) {
	parts := strings.Split(text, "/")
	peer, id, hasID := strings.Cut(parts[0], ":")
	s.Peer, err = pw.ParseRouterID(peer)
	if err != nil {
		return s, err
	}
	if hasID {
		if err := Parse(&s.ID, id); err != nil {
			return s, err
		}
	}
	if len(parts) == 1 {
		return s, nil
	}
	var agi, saii, taii pw.Identifier
	unset := map[string]any{"agi": &agi, "saii": &saii, "taii": &taii, "local-label": &s.LocalLabel, "remote-label": &s.RemoteLabel}
	for _, part := range parts[1:] {
		key, value, _ := strings.Cut(part, "=")
		key = strings.ToLower(key)
		if unset[key] == nil || value == "" {
			return s, errSegmentForm
		}
		if err := Parse(unset[key], value); err != nil {
			return s, err
		}
		delete(unset, key)
	}
	if agi+saii+taii != "" {
		s.AI = pw.NewAI(agi, saii, taii)
	}
	return s, nil
}

// UnmarshalJSON requires "to". Without it, a route would be read as the default route.
func (r *Route) UnmarshalJSON(data []byte) error {
	var read struct {
		To  *pw.Prefix    `json:"to"`
		Via []pw.RouterID `json:"via"`
	}
	if err := json.Unmarshal(data, &read); err != nil {
		return err
	}
	if read.To == nil {
		return errors.New(`a route has no "to"`)
	}
	*r = Route{*read.To, read.Via}
	return nil
}

// UnmarshalJSON requires exactly two segments. By itself, encoding/json would silently drop a third.
func (s *Segments) UnmarshalJSON(data []byte) error {
	var texts []string
	if err := json.Unmarshal(data, &texts); err != nil {
		return err
	}
	if len(texts) != len(s) {
		return fmt.Errorf("a switch has %d segments, not %d", len(s), len(texts))
	}
	return errors.Join(s[0].UnmarshalText([]byte(texts[0])), s[1].UnmarshalText([]byte(texts[1])))
}
