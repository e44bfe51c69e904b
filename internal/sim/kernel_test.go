package sim

import (
	"fmt"
	"maps"
	"slices"

	"github.com/mspw/mspw/internal/pw"
)

// kernel is a node's forwarding tables.
type kernel struct {
	swaps    map[pw.Label]pw.Swap
	ends     map[pw.Label]pw.End
	circuits map[pw.Attachment]pw.Circuit
	echoes   map[pw.Label]pw.EchoEntry
}

func newKernel() kernel {
	return kernel{map[pw.Label]pw.Swap{}, map[pw.Label]pw.End{}, map[pw.Attachment]pw.Circuit{}, map[pw.Label]pw.EchoEntry{}}
}

func (k kernel) apply(f *pw.Forwarding) {
	for _, label := range f.Unbound {
		delete(k.swaps, label)
		delete(k.ends, label)
		delete(k.echoes, label)
	}
	for _, at := range f.Detached {
		delete(k.circuits, at)
	}
	for _, s := range f.Swaps {
		k.swaps[s.In] = s
	}
	for _, e := range f.Ends {
		k.ends[e.In] = e
	}
	for _, e := range f.Echoes {
		k.echoes[e.In] = e
	}
	for _, c := range f.Circuits {
		k.circuits[c.Attachment] = c
	}
}

func (k kernel) equal(o kernel) bool {
	return maps.Equal(k.swaps, o.swaps) && maps.Equal(k.ends, o.ends) && maps.Equal(k.circuits, o.circuits) && maps.Equal(k.echoes, o.echoes)
}

// delivery is what becomes of a frame.
type delivery struct {
	via  []*node // the S-PEs
	at   *node
	out  pw.Attachment
	lost string // why it went no further; empty if it was delivered
}

// frame follows a customer's frame through the kernels.
func (p *node) frame(in pw.Attachment) delivery { return p.follow(p.kernel.circuits[in]) }

// follow follows a frame that a circuit sends. As on a core link, a label is accepted from any peer.
func (p *node) follow(circuit pw.Circuit) (d delivery) {
	label, to := circuit.Out, circuit.To
	for d.at = p; label != 0; {
		from, l := d.at, d.at.links[to]
		if l == nil || !l.carries(from) {
			d.lost = "on its way from " + from.name
			return d
		}
		d.at = l.other(from)
		if end, ends := d.at.kernel.ends[label]; ends {
			if end.Standby {
				break
			}
			d.out = end.Attachment
			if end.Encapsulation != circuit.Encapsulation {
				d.lost = fmt.Sprintf("at %s, which expects %+v and not %+v", d.at.name, end.Encapsulation, circuit.Encapsulation)
			}
			return d
		}
		swap, swaps := d.at.kernel.swaps[label]
		if !swaps {
			break
		}
		if d.at == p || slices.Contains(d.via, d.at) {
			p.network.Fatalf("at %v a frame from %s %v loops at %s", p.network.now, p.name, circuit.Attachment, d.at.name)
		}
		label, to, d.via = swap.Out, swap.To, append(d.via, d.at)
	}
	d.lost = "at " + d.at.name
	return d
}

// checkConsistent fails unless the node, now quiet, has a kernel that equals its records.
func (p *node) checkConsistent() {
	for i := 0; p.daemon.inFlight > 0 && i < 100; i++ {
		p.network.run(p.network.disk())
	}
	if recorded := p.recorded(); !p.kernel.equal(recorded) {
		p.network.Fatalf("%s: the kernel has %+v, and the records %+v", p.name, p.kernel, recorded)
	}
}

// leftovers describes what a node still holds, or returns "".
func (p *node) leftovers() string {
	var left []string
	add := func(n int, what string) {
		if n != 0 {
			left = append(left, fmt.Sprint(n, " ", what))
		}
	}
	counts := p.pe.Counts()
	add(counts.LabelsUsed, "labels")
	add(counts.Switched.Total, "cross-connects")
	add(len(p.kernel.swaps)+len(p.kernel.ends), "entries")
	recorded := p.recorded()
	add(len(recorded.swaps)+len(recorded.ends), "recorded entries")
	for _, c := range p.pe.Peers() {
		peer := p.peer(c.Address)
		add(peer.Segments, "segments with "+c.Address.String())
		add(peer.Retained, "retained from "+c.Address.String())
		add(int(peer.Reserved), "bit/s to "+c.Address.String())
	}
	if left == nil {
		return ""
	}
	return fmt.Sprint(left)
}
