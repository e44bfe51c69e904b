package segment

import (
	"fmt"

	"github.com/mspw/mspw/internal/pw"
)

// Side says where a segment's peer lies on an ms-pw path.
type Side uint8

// The sides. Records store these numbers.
const (
	Standard   Side = iota // The segment is not ms-pw: it is FEC 128, FEC 129 or static.
	Downstream             // The peer is towards the target, so we sent the forward Mapping.
	Upstream               // The peer is towards the source, so it sent the forward Mapping.
)

// Kind says which procedures apply to a segment.
type Kind uint8

// The kinds of segment.
const (
	PWid        Kind = iota // FEC 128 (RFC 8077 §6.1)
	Generalized             // FEC 129 (RFC 8077 §6.2)
	Static                  // The operator gives both labels, and LDP is not used.
	Instance                // It holds the forward Mapping of one ms-pw attempt.
	Path                    // It holds one reverse Mapping that answers an instance, and that path's statuses.
)

func (k Kind) String() string {
	return [...]string{"PWid", "generalized", "static", "instance", "path"}[k]
}

// Key names a segment.
type Key struct {
	Peer pw.RouterID
	ID   pw.ID     // The PW ID, the ms-pw instance, or a static segment's local label.
	Path pw.PathID // It is zero except on a Path.
	Form pw.Form
	Side Side
	AI   pw.AI // The identifiers as we write them. An ms-pw key has none, since the instance is enough.
}

// Kind returns the kind of the segment that the key names.
func (k *Key) Kind() Kind {
	switch {
	case k.Path != 0:
		return Path
	case k.Side != Standard:
		return Instance
	case k.Form == pw.Static:
		return Static
	case k.Form == pw.Generalized:
		return Generalized
	}
	return PWid
}

// Canonical returns the key without an all-zero AGI. Two keys that name the same segment are then equal.
func (k *Key) Canonical() Key {
	canonical := *k
	canonical.AI = k.AI.Canonical()
	return canonical
}

// Name describes the segment's FEC.
func (k *Key) Name() string {
	switch k.Kind() {
	case Instance, Path:
		return fmt.Sprintf("instance %d", k.ID)
	case Generalized:
		return k.AI.String()
	case Static:
		return fmt.Sprintf("static label %d", k.ID)
	default:
		return fmt.Sprintf("PW ID %d", k.ID)
	}
}

// FEC returns the segment's FEC element as we write it. An ms-pw segment ignores the type: its FEC has the draft's own.
func (k *Key) FEC(t pw.Type, controlWord bool) pw.FEC {
	fec := pw.FEC{Form: k.Form, Type: t, ControlWord: controlWord, AI: k.AI}
	if k.Form != pw.Generalized {
		fec.ID = k.ID
	}
	if k.Side != Standard {
		fec.Type = pw.MultiSegment
	}
	return fec
}

// keyOf returns the key of the segment that a peer's message is about.
func keyOf(m *pw.Message) Key {
	key := Key{Peer: m.Peer, Form: m.FEC.Form, ID: m.FEC.ID}
	ms := m.MS()
	if ms != nil {
		key.ID = ms.Instance
		key.Path = ms.Path
	}
	switch {
	case ms == nil && (m.Kind == pw.KindRelease || m.Kind == pw.KindRequest || m.Kind == pw.KindAbort):
		key.AI = m.FEC.AI // These messages name our Mapping (RFC 8077 §6.2.3).
	case ms == nil:
		key.AI = m.FEC.AI.Swapped()
	case ms.Flags&pw.Reverse != 0:
		key.Side = Downstream
	default:
		key.Side = Upstream
	}
	return key
}
