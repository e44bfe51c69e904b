package ldp

import (
	"hash/maphash"
	"net/netip"

	"github.com/mspw/mspw/internal/pw"
)

// Message is a decoded message of any type. The fields that its type lacks are zero.
type Message struct {
	Type Type
	ID   pw.MessageID

	Hello          Hello
	Initialization Initialization
	Addresses      []netip.Addr
	Status         Status

	// Pseudowires has an entry for each FEC element that can name pseudowires,
	// or for a Notification that concerns them without one.
	Pseudowires []pw.Message
	// Others is the other FEC elements, such as prefixes.
	Others []Element

	label tlv // as received: a prefix's label may be zero
}

// Decoder decodes one peer's messages. It allocates only for what differs from the recent ones.
type Decoder struct {
	// Standard is for a peer without the ms-pw capability, whose TLVs are then unknown ones.
	Standard bool

	message Message
	recent  [64]string

	// The parts of the label message that is being decoded.
	shared       pw.Message
	placement    pw.Placement
	fec, params  tlv
	hasStatus    bool
	switchPoints []byte
	transitive   []byte
}

// Decode decodes a message. The result is valid until the next call or the next frame,
// but copies of its Pseudowires are valid for ever. After an error it holds
// the type and any Status TLV that came before the fault, and is otherwise to be discarded.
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
	case TypeAddress, TypeAddressWithdraw:
		err = m.decodeAddresses(f.tlvs)
	default:
		if !f.skippable {
			err = Errorf(UnknownMessage, "its U bit is clear")
		}
	}
	if err != nil {
		return m, f.blame(err)
	}
	return m, nil
}

func (d *Decoder) decodeLabelMessage(f *Frame) *Error {
	d.shared, d.placement = pw.Message{Kind: f.Type.kind(), Peer: f.Sender.LSR}, pw.Placement{}
	d.fec, d.params, d.hasStatus = nil, nil, false
	d.switchPoints, d.transitive = d.switchPoints[:0], d.transitive[:0]
	if err := eachTLV(f.tlvs, d.decodeTLV); err != nil {
		return err
	}
	if err := d.checkMandatory(); err != nil {
		return err
	}

	m, s := &d.message, &d.shared
	s.Code = m.Status.Code
	if f.Type == TypeMapping {
		s.SwitchPoints = pw.SwitchPoints(d.switchPoints)
	} else { // a mass of statuses or refusals names the same S-PE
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
	if s.MS() != nil || s.Request != 0 {
		s.FEC = pw.FEC{}
		m.Pseudowires = append(m.Pseudowires, *s)
	}
	return nil
}

func (d *Decoder) checkMandatory() *Error {
	var missing string
	switch t := d.message.Type; {
	case t == TypeNotification && !d.hasStatus:
		missing = "Status"
	case t == TypeNotification:
		if d.message.Status.Code != pw.PWStatus || d.shared.HasStatus && (d.fec != nil || d.placement.MS != pw.MSPW{}) {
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
	switch s := &d.shared; t.typ() {
	case tlvFEC:
		d.fec = t
	case tlvLabel:
		if d.message.label, s.Label = t, pw.Label(t.uint32()); s.Label > pw.MaxLabel {
			return t.malformed("has label %d, above %d", s.Label, pw.MaxLabel)
		}
	case tlvStatus:
		d.message.Status, d.hasStatus = parseStatus(t.value()), true
	case tlvPWStatus:
		s.Status, s.HasStatus = pw.Status(t.uint32()), true
	case tlvRequestID:
		s.Request = pw.MessageID(t.uint32())
	case tlvParams:
		d.params = t
	case tlvGroup:
		s.FEC.Group = pw.GroupID(t.uint32())
	case tlvSwitchPoint:
		return d.decodeSwitchPoint(t)
	case tlvHopCount, tlvATMLabel, tlvFrameRelayLabel, tlvExtendedStatus, tlvReturnedPDU, tlvReturnedMessage, tlvReturnedTLVs:
	default:
		return d.decodePlacement(t)
	}
	return nil
}

// decodeSwitchPoint checks what we will relay, or the next peer would blame us for it.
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

// intern returns b as a string of its own, shared with the recent messages that had the same.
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
