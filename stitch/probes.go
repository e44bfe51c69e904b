package stitch

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math/bits"
	"os"
	"time"
	"unsafe"

	"github.com/cilium/ebpf/ringbuf"
	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/pw"
)

const (
	probeQueue    = 1024
	gal           = 13 // RFC 5586 §4
	bottomOfStack = 1 << 8
	galEntry      = gal<<labelShift | bottomOfStack | 1
	maxTTL        = 255
)

// Probes delivers the VCCV packets that end here: those whose TTL expires, at a swap, at an end
// or with a label that has no entry, and those in an end's associated channel.
// Probes that are not read in time are dropped. The channel is closed by Close.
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
		payload := record.RawSample[unsafe.Sizeof(*raw):][:raw.Length]
		arrival := time.Duration(raw.Time)
		if arrival < since {
			continue // it arrived before this daemon started
		}
		select {
		case p.probes <- Probe{
			Label: pw.Label(raw.Entry >> labelShift), From: pw.RouterID(raw.Peer), TTL: uint8(raw.Entry),
			Payload: bytes.Clone(payload), Time: time.Now().Add(arrival - sinceBoot()),
		}:
		default:
			p.probesLost.Add(1)
		}
	}
}

// Entry reads back what the kernel's table holds for an incoming label. Of an End or a return label it gives only In and From.
func (p *Plane) Entry(in pw.Label) (entry pw.Swap, found bool) {
	if checkLabel(in) != nil {
		return entry, false
	}
	if !p.lockOpen() {
		return entry, false
	}
	defer p.unlockOpen()
	b := load(&p.labels.table[in])
	entry = pw.Swap{In: in, From: p.peers.at(b.From)}
	if b.has(bpfFlagSWAP) {
		entry.Out = b.out()
		entry.To = p.peers.at(b.To)
	}
	return entry, b.has(bpfFlagSWAP | bpfFlagEND | bpfFlagECHO)
}

// Inject sends a payload under a pseudowire's label, through the tunnel to a peer.
func (p *Plane) Inject(to pw.RouterID, label pw.Label, ttl uint8, payload []byte) error {
	return p.inject(to, label, payload, pack(label, 0)|uint32(ttl)|bottomOfStack)
}

// InjectGAL is Inject with a GAL below the label, which marks an ACH where there is no control word (RFC 6478 §5.4.1).
func (p *Plane) InjectGAL(to pw.RouterID, label pw.Label, ttl uint8, payload []byte) error {
	return p.inject(to, label, payload, pack(label, 0)|uint32(ttl), galEntry)
}

// InjectInFlow is Inject for a pseudowire with flow labels (RFC 6391 §7). The pseudowire's own
// label serves as the flow label, so that all its probes take the same way through the core.
func (p *Plane) InjectInFlow(to pw.RouterID, label pw.Label, ttl uint8, payload []byte) error {
	return p.inject(to, label, payload, pack(label, 0)|uint32(ttl), pack(label, 0)|bottomOfStack|1)
}

func (p *Plane) inject(to pw.RouterID, label pw.Label, payload []byte, entries ...uint32) error {
	if err := checkLabel(label); err != nil {
		return err
	}
	if !p.lockOpen() {
		return errClosed
	}
	defer p.unlockOpen()
	hop := p.peers.hop(to)
	if hop.Ifindex == 0 || hop.Unconfirmed != 0 {
		return fmt.Errorf("the tunnel to %s is down", to)
	}
	if err := sendLabelled(p.kernel.packets, &hop, payload, entries...); err != nil {
		return fmt.Errorf("send %d bytes to %s: %w", len(payload), to, err)
	}
	return nil
}

// sendLabelled sends a payload to a next hop, below the tunnel's labels and these label stack entries. It never waits.
func sendLabelled(socket int, hop *bpfHop, payload []byte, entries ...uint32) error {
	frame := hop.header()
	for _, entry := range entries {
		frame = binary.BigEndian.AppendUint32(frame, entry)
	}
	address := &unix.SockaddrLinklayer{Ifindex: int(hop.Ifindex), Protocol: bits.ReverseBytes16(unix.ETH_P_MPLS_UC)}
	return unix.Sendto(socket, append(frame, payload...), unix.MSG_DONTWAIT, address)
}
