package ldp

import "github.com/mspw/mspw/internal/pw"

// Fits reports whether m can be written in a PDU of the default size.
func Fits(m *pw.Message) bool { return new(Writer).Fits(m) }

// Fits reports whether Message would write m.
func (w *Writer) Fits(m *pw.Message) bool {
	var scratch [512]byte
	b, ok := w.appendTLVs(scratch[:0], m)
	return ok && messageHeader+len(b) <= w.room()
}

// Message writes m. It returns false, and writes nothing, if m is too long or needs a capability that the peer lacks.
// If a Label Request has m.Request set, that becomes its message ID, so that the caller can match the answer to it.
func (w *Writer) Message(m *pw.Message) bool {
	if m.Kind == pw.KindMACWithdraw {
		return w.macWithdraw(m)
	}
	b := w.begin(typeOf(m.Kind))
	if m.Kind == pw.KindRequest && m.Request != 0 {
		be.PutUint32(b[len(b)-4:], uint32(m.Request))
	}
	b, ok := w.appendTLVs(b, m)
	if !ok {
		return false
	}
	return w.pack(b, m.FEC.Form == pw.Generalized)
}

func (w *Writer) appendTLVs(b []byte, m *pw.Message) (_ []byte, ok bool) {
	if w.Standard && (m.MS() != nil || m.Echo != nil) {
		return b, false
	}
	var params pw.Params
	if m.Kind == pw.KindMapping {
		params = m.Params
	}
	if m.Kind == pw.KindNotification {
		b, ok = appendNotification(b, m)
	} else {
		b, ok = appendLabelMessage(b, m, params)
	}
	if f := &m.FEC; f.Form == pw.Generalized && f.Scope != pw.ByType {
		if params != "" {
			b = appendString(b, tlvParams, string(params))
		}
		if f.Group != 0 || f.Scope == pw.ByGroup {
			b = appendWord(b, tlvGroup, uint32(f.Group))
		}
	}
	for value := range m.SwitchPoints.Values() {
		b = appendString(b, tlvSwitchPoint|unknownBit, value)
	}
	if m.Echo != nil {
		b = appendEchoLabels(b, m.Echo)
	}
	if m.Summary != nil && !w.Standard {
		b = appendSummary(b, m.Summary)
	}
	if p := m.Placement; p != nil {
		b = appendPlacement(b, p)
		if !w.Standard {
			b = appendMultiSegment(b, m.MS(), p)
		}
		b = append(b, p.Transitive...)
	}
	return b, ok
}

func appendLabelMessage(b []byte, m *pw.Message, params pw.Params) (_ []byte, ok bool) {
	b, ok = appendFEC(b, &m.FEC, params)
	if m.NamesLabel() {
		b = appendWord(b, tlvLabel, uint32(m.Label))
	}
	if m.Request != 0 && m.Kind != pw.KindRequest {
		b = appendWord(b, tlvRequestID, uint32(m.Request))
	}
	if m.Code != 0 {
		b = Status{Code: m.Code}.appendTo(b, unknownBit)
	}
	return appendPWStatus(b, m), ok
}

// appendNotification adds a Notification's TLVs in the order of RFC 8077 §6.3.2.
func appendNotification(b []byte, m *pw.Message) (_ []byte, ok bool) {
	status := Status{Code: m.Code}
	if m.Request != 0 {
		status.ID = m.Request
		status.Type = TypeRequest
	}
	b = status.appendTo(b, 0)
	b = appendPWStatus(b, m)
	ok = true
	if m.FEC.Form != 0 {
		b, ok = appendFEC(b, &m.FEC, "")
	}
	if m.Label != 0 {
		// No RFC puts a Label TLV in a Notification, so we set the U bit to let the peer skip it.
		b = appendWord(b, tlvLabel|unknownBit, uint32(m.Label))
	}
	if m.Code == pw.RequestAborted { // RFC 5036 §3.5.9.1
		b = appendWord(b, tlvRequestID, uint32(m.Request))
	}
	return b, ok
}

func appendPWStatus(b []byte, m *pw.Message) []byte {
	if !m.HasStatus {
		return b
	}
	return appendWord(b, tlvPWStatus|unknownBit, uint32(m.Status))
}
