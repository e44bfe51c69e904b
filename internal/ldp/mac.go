package ldp

import "github.com/mspw/mspw/internal/pw"

// decodeAddressWithdraw decodes an Address Withdraw. With a FEC TLV and a MAC List TLV it
// is a MAC Address Withdraw (RFC 4762 §6.2), whose Address List is empty or left out.
func (d *Decoder) decodeAddressWithdraw(f *Frame) *Error {
	m := &d.message
	var addresses, macs tlv
	d.fec = nil
	d.transitive = d.transitive[:0]
	err := eachTLV(f.tlvs, func(t tlv) *Error {
		switch t.typ() {
		case tlvAddressList:
			addresses = t
			return m.decodeAddressList(t)
		case tlvFEC:
			d.fec = t
		case tlvMACList:
			macs = t
		case tlvPathVector:
			// Some routers add one, to find loops among their bridges. A cross-connect cannot make such a loop.
		default:
			if t.transitive() {
				d.transitive = append(d.transitive, t...)
			}
			return t.unknown(UnknownTLV)
		}
		return nil
	})
	switch {
	case err != nil:
		return err
	case addresses == nil && d.fec == nil:
		return Errorf(MissingParameters, "no Address List")
	case d.fec == nil || macs == nil:
		return nil
	}
	d.decodeMACList(f, macs)
	return nil
}

// decodeMACList adds a MAC Address Withdraw for each pseudowire in the FEC TLV. It adds
// none if it finds a fault, since a PE ignores one that it does not understand (RFC 4762 §6.2.1).
func (d *Decoder) decodeMACList(f *Frame, macs tlv) {
	if len(macs.value())%pw.MACSize != 0 {
		return
	}
	list := &pw.MACList{Addresses: string(macs.value()), Transitive: string(d.transitive)}
	d.shared = pw.Message{Kind: pw.KindMACWithdraw, Peer: f.Sender.LSR, MACs: list}
	d.params = nil
	err := d.decodeFEC()
	if err != nil {
		d.message.Pseudowires = d.message.Pseudowires[:0]
	}
}

// macWithdraw writes a MAC Address Withdraw, in as many messages as its addresses need. It returns false if not even one fits.
func (w *Writer) macWithdraw(m *pw.Message) bool {
	// RFC 5036 §3.5.6 requires an Address List, so there is an empty one.
	head := be.AppendUint16(appendHeader(nil, tlvAddressList, 2), familyIPv4)
	head, ok := appendFEC(head, &m.FEC, "")
	room := w.room() - messageHeader - len(head) - tlvHeader - len(m.MACs.Transitive)
	if !ok || room < pw.MACSize {
		return false
	}
	rest := m.MACs.Addresses
	for more := true; more; more = rest != "" {
		n := min(len(rest), room-room%pw.MACSize)
		b := append(w.begin(TypeAddressWithdraw), head...)
		b = appendString(b, tlvMACList|unknownBit, rest[:n])
		b = append(b, m.MACs.Transitive...)
		w.pack(b, m.FEC.Form == pw.Generalized)
		rest = rest[n:]
	}
	return true
}
