package stitch

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math/bits"
	"os"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/cilium/ebpf/ringbuf"
	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/pw"
)

const (
	probeQueue  = 1024
	gal         = 13 // RFC 5586 §4
	bottomEntry = 1 << 8
	fullTTL     = 255
)

// Probes delivers the VCCV packets that end here: those whose TTL expires, at a swap, at an end
// or with a label that has no entry, and those in an end's associated channel.
// What is not read in time is dropped. The channel is closed by Close.
func (p *Plane) Probes() <-chan Probe { return p.probes }

func (p *Plane) readProbes(ring *ringbuf.Reader, since time.Duration) {
	defer close(p.probes)
	var record ringbuf.Record
	for {
		if err := ring.ReadInto(&record); err != nil {
			if !errors.Is(err, os.ErrClosed) {
				p.cfg.Log.Error("cannot read VCCV probes", "error", err)
			}
			return
		}
		raw := (*bpfProbe)(unsafe.Pointer(&record.RawSample[0]))
		arrival := time.Duration(raw.Time)
		if arrival < since {
			continue // it was meant for the last daemon
		}
		select {
		case p.probes <- Probe{
			Label: pw.Label(raw.Entry >> labelShift), From: pw.RouterID(raw.Peer), TTL: uint8(raw.Entry),
			Payload: bytes.Clone(raw.Payload[:raw.Length]), Time: time.Now().Add(arrival - sinceBoot()),
		}:
		default:
			p.probesLost.Add(1)
		}
	}
}

// Entry reads back what the kernel's table holds for an incoming label. Of an End it gives only In and From.
func (p *Plane) Entry(in pw.Label) (entry pw.Swap, found bool) {
	if checkLabel(in) != nil || !p.enter() {
		return entry, false
	}
	defer p.leave()
	peer := func(slot uint16) pw.RouterID {
		return pw.RouterID(atomic.LoadUint32(&p.peers.table[int(slot)%len(p.peers.table)].Peer))
	}
	b := load(&p.labels.table[in])
	if entry = (pw.Swap{In: in, From: peer(b.From)}); b.is(bpfFlagSWAP) {
		entry.Out, entry.To = b.out(), peer(b.To)
	}
	return entry, b.is(bpfFlagSWAP | bpfFlagEND)
}

// Inject sends a payload under a pseudowire's label, through the tunnel to a peer.
func (p *Plane) Inject(to pw.RouterID, label pw.Label, ttl uint8, payload []byte) error {
	return p.inject(to, label, payload, pack(label, 0)|uint32(ttl)|bottomEntry)
}

// InjectGAL is Inject with a GAL below the label, which marks an ACH where there is no control word (RFC 6478 §5.4.1).
func (p *Plane) InjectGAL(to pw.RouterID, label pw.Label, ttl uint8, payload []byte) error {
	return p.inject(to, label, payload, pack(label, 0)|uint32(ttl), gal<<labelShift|bottomEntry|1)
}

func (p *Plane) inject(to pw.RouterID, label pw.Label, payload []byte, entries ...uint32) error {
	if err := checkLabel(label); err != nil {
		return err
	}
	if !p.enter() {
		return errClosed
	}
	defer p.leave()
	hop := p.peers.hop(to)
	if hop.Ifindex == 0 {
		return fmt.Errorf("the tunnel to %s is down", to)
	}
	frame := binary.BigEndian.AppendUint16(hop.Addresses[:], unix.ETH_P_MPLS_UC)
	for _, outer := range hop.Labels[:hop.Depth] {
		frame = binary.BigEndian.AppendUint32(frame, outer<<labelShift|fullTTL)
	}
	for _, entry := range entries {
		frame = binary.BigEndian.AppendUint32(frame, entry)
	}
	address := &unix.SockaddrLinklayer{Ifindex: int(hop.Ifindex), Protocol: bits.ReverseBytes16(unix.ETH_P_MPLS_UC)}
	if err := unix.Sendto(p.kernel.packets, append(frame, payload...), unix.MSG_DONTWAIT, address); err != nil {
		return fmt.Errorf("send %d bytes to %s: %w", len(payload), to, err)
	}
	return nil
}
