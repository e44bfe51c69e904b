package ldp

import (
	"hash/maphash"
	"net/netip"

	"github.com/mspw/mspw/internal/pw"
)

// Message is a decoded message of any type. Fields that do not apply to its type are zero.
type Message struct {
	Type Type
	ID   pw.MessageID

	Hello          Hello
	Initialization Initialization
	Addresses      []netip.Addr
	Status         Status

	// Pseudowires has an entry for each FEC element that can name pseudowires. A Notification
	// without a FEC TLV has one entry if it names a pseudowire by an MS-PW TLV or by a Label Request's ID, or brings echo labels.
	Pseudowires []pw.Message
	// Others holds the FEC elements that name no pseudowire, such as prefixes.
	Others []Element

	// label is the Label TLV as received, or nil. Its value cannot show its absence, since a prefix may have label 0.
	label tlv
}

// Decoder decodes one peer's messages. Successive messages often carry
// equal values, so it shares those to save allocations.
type Decoder struct {
	// Standard is set for a peer without the ms-pw capability. Its ms-pw TLVs are treated as unknown TLVs.
	Standard bool

	message     Message
	recent      [64]string // see intern
	lastSummary *pw.PathSummary

	// The parts of the label message that is being decoded.
	shared       pw.Message // the fields that apply to all of its FEC elements
	placement    pw.Placement
	fec, params  tlv
	hasStatus    bool
	switchPoints []byte
	transitive   []byte // the unknown TLVs that must be relayed
}

// Decode decodes a message. The result is valid until the next call of Decode or Reader.Next,
// but copies of its Pseudowires stay valid. After an error, the caller may use only
// the message's type and any Status TLV that came before the fault.
func (d *Decoder) Decode(f Frame) (*Message, *Error) {
	m := &d.message
	*m = Message{Type: f.Type, ID: f.ID, Addresses: m.Addresses[:0], Pseudowires: m.Pseudowires[:0], Others: m.Others[:0]}
	var err *Error
	switch f.Type {
	case TypeMapping, TypeRequest, TypeWithdraw, TypeRelease, TypeAbort, TypeNotification:
		err = d.decodeLabelMessage(&f)
	case TypeHello:
		err = m.Hello.decode(f.tlvs)
	case TypeInitialization:
		err = m.Initialization.decode(f.tlvs)
	case TypeKeepAlive:
		err = eachTLV(f.tlvs, func(t tlv) *Error { return t.unknown(UnknownTLV) })
	case TypeAddress:
		err = m.decodeAddresses(f.tlvs)
	case TypeAddressWithdraw:
		err = d.decodeAddressWithdraw(&f)
	default:
		if !f.skippable {
			err = Errorf(UnknownMessage, "its U bit is clear")
		}
	}
	if err != nil {
		return m, f.identify(err)
	}
	return m, nil
}

func (d *Decoder) decodeLabelMessage(f *Frame) *Error {
	d.shared = pw.Message{Kind: f.Type.kind(), Peer: f.Sender.LSR}
	d.placement = pw.Placement{}
	d.fec = nil
	d.params = nil
	d.hasStatus = false
	d.switchPoints = d.switchPoints[:0]
	d.transitive = d.transitive[:0]
	if err := eachTLV(f.tlvs, d.decodeTLV); err != nil {
		return err
	}
	if err := d.checkMandatory(); err != nil {
		return err
	}

	m := &d.message
	s := &d.shared
	s.Code = m.Status.Code
	if f.Type != TypeNotification || s.Code != pw.TunnelEcho {
		s.Echo = nil
	}
	if f.Type == TypeMapping {
		s.SwitchPoints = pw.SwitchPoints(d.switchPoints)
	} else {
		// After a failure, many Notifications or Releases name the same S-PE, so they share one string.
		s.SwitchPoints = pw.SwitchPoints(d.intern(d.switchPoints))
	}
	d.placement.Transitive = d.intern(d.transitive)
	if d.placement != (pw.Placement{}) {
		s.Placement = new(d.placement)
	}
	switch {
	case f.Type == TypeRequest:
		s.Request = f.ID
	case f.Type == TypeNotification && s.Request == 0 && m.Status.Type == TypeRequest:
		s.Request = m.Status.ID
	}

	if d.fec != nil {
		return d.decodeFEC()
	}
	if s.MS() != nil || s.Request != 0 || s.Echo != nil {
		s.FEC = pw.FEC{}
		m.Pseudowires = append(m.Pseudowires, *s)
	}
	return nil
}

// checkMandatory returns an error if a label message or a Notification lacks a TLV that its type requires.
func (d *Decoder) checkMandatory() *Error {
	var missing string
	switch t := d.message.Type; {
	case t == TypeNotification && !d.hasStatus:
		missing = "Status"
	case t == TypeNotification:
		if d.message.Status.Code != pw.PWStatus {
			return nil
		}
		namesPseudowire := d.fec != nil || d.placement.MS != pw.MSPW{}
		if d.shared.HasStatus && namesPseudowire {
			return nil
		}
		missing = "PW Status or FEC"
	case d.fec == nil:
		missing = "FEC"
	case t == TypeMapping && d.message.label == nil:
		missing = "Generic Label"
	case t == TypeAbort && d.shared.Request == 0:
		missing = "Label Request Message ID"
	default:
		return nil
	}
	return Errorf(MissingParameters, "no %s TLV", missing)
}

func (d *Decoder) decodeTLV(t tlv) *Error {
	s := &d.shared
	switch t.typ() {
	case tlvFEC:
		d.fec = t
	case tlvLabel:
		d.message.label = t
		s.Label = pw.Label(t.uint32())
		s.NamesLabelZero = s.Label == 0
		if s.Label > pw.MaxLabel {
			return t.malformed("has label %d, above %d", s.Label, pw.MaxLabel)
		}
	case tlvStatus:
		d.message.Status = parseStatus(t.value())
		d.hasStatus = true
	case tlvPWStatus:
		s.Status = pw.Status(t.uint32())
		s.HasStatus = true
	case tlvRequestID:
		s.Request = pw.MessageID(t.uint32())
	case tlvParams:
		d.params = t
	case tlvGroup:
		s.FEC.Group = pw.GroupID(t.uint32())
	case tlvSwitchPoint:
		return d.decodeSwitchPoint(t)
	case tlvHopCount, tlvATMLabel, tlvFrameRelayLabel, tlvExtendedStatus, tlvReturnedPDU, tlvReturnedMessage, tlvReturnedTLVs:
		// We know these TLVs, so they are no error, but we have no use for them.
	default:
		return d.decodePlacement(t)
	}
	return nil
}

// decodeSwitchPoint collects a PW Switching Point PE TLV. It checks the lengths of the sub-TLVs,
// because we relay them, and the next peer would take a malformed one for our error.
func (d *Decoder) decodeSwitchPoint(t tlv) *Error {
	for v := t.value(); len(v) > 0; v = v[2+int(v[1]):] {
		if len(v) < 2 || len(v) < 2+int(v[1]) {
			return t.malformed("ends inside sub-TLV %d", v[0])
		}
	}
	if len(t.value()) > 0 {
		d.switchPoints = append(d.switchPoints, t[2:]...)
	}
	return nil
}

var internSeed = maphash.MakeSeed()

// intern returns a copy of b as a string. If a recent message had the same value, it returns that string and allocates nothing.
func (d *Decoder) intern(b []byte) string {
	if len(b) == 0 {
		return ""
	}
	slot := &d.recent[maphash.Bytes(internSeed, b)%uint64(len(d.recent))]
	if *slot != string(b) {
		*slot = string(b)
	}
	return *slot
}
