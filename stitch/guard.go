package stitch

// guardBorder lets AF_MPLS accept a border link's packets only while no other program contends for them, since it
// would switch any label that bypassed our check of the sender (RFC 8077 §9.1). That we are ahead of such a program
// is not enough: it may put itself first again. Without MPLS input, our program swaps the link's labels itself.
func (h *host) guardBorder(l *link, p *port) error {
	if p.role() != borderRole {
		return nil
	}
	wantsInput := h.cfg.Backend == Kernel && p.position.rank == rankAlone
	turnOn := wantsInput && !l.mplsInput
	turnOff := !wantsInput && p.has(bpfPortFlagSET_INPUT)
	entry := p.bpfPort
	if turnOn || turnOff {
		// The program swaps while the setting changes, so that no frame is lost.
		entry.Flags |= uint8(bpfPortFlagSET_INPUT | bpfPortFlagNO_INPUT)
		if err := h.savePort(l.index, p, entry); err != nil {
			return err
		}
		if err := h.setChanges(l, bpfPortFlagSET_INPUT, turnOn); err != nil {
			return err
		}
	}
	if l.mplsInput {
		entry.Flags &^= uint8(bpfPortFlagNO_INPUT)
	} else {
		entry.Flags &^= uint8(bpfPortFlagSET_INPUT)
		entry.Flags |= uint8(bpfPortFlagNO_INPUT)
	}
	return h.savePort(l.index, p, entry)
}
