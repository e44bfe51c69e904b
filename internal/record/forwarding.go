package record

import (
	"slices"

	"github.com/mspw/mspw/internal/pw"
)

// Entries codes the data plane's entries, with which every state record starts.
// So a member programs its kernel without understanding the rest.
func Entries(c *Codec, f *pw.Forwarding) {
	Slice(c, &f.Swaps, swap)
	Slice(c, &f.Ends, end)
	Slice(c, &f.Circuits, circuit)
	if c.Has(SecondFormat) {
		Slice(c, &f.Echoes, echo)
	}
}

func echo(c *Codec, e *pw.EchoEntry) {
	Uint(c, &e.Peer)
	Uint(c, &e.In)
	Uint(c, &e.Out)
}

func swap(c *Codec, s *pw.Swap) {
	Uint(c, &s.In)
	Uint(c, &s.Out)
	Uint(c, &s.From)
	Uint(c, &s.To)
}

func end(c *Codec, e *pw.End) {
	Uint(c, &e.In)
	Uint(c, &e.From)
	attachment(c, &e.Attachment, &e.Encapsulation)
	if c.Has(SecondFormat) {
		Bools(c, &e.Standby)
	}
}

func circuit(c *Codec, e *pw.Circuit) {
	Uint(c, &e.Out)
	Uint(c, &e.To)
	Uint(c, &e.RequestedVLAN)
	Bools(c, &e.HoldDown)
	attachment(c, &e.Attachment, &e.Encapsulation)
}

func attachment(c *Codec, a *pw.Attachment, e *pw.Encapsulation) {
	String(c, &a.Interface)
	Uint(c, &a.VLAN)
	Uint(c, &e.Type)
	Bools(c, &e.ControlWord, &e.Sequenced, &e.FlowLabel)
}

// Differ works out how the data plane changes when state records do.
type Differ struct {
	before, after pw.Forwarding
	codec         Codec
}

// Diff adds to f what turns one record's entries into another's. Either may be nil.
func (d *Differ) Diff(f *pw.Forwarding, before, after []byte) error {
	if err := d.read(&d.after, after); err != nil {
		return err
	}
	return d.DiffTo(f, before, &d.after)
}

// DiffTo is Diff for new entries that are decoded already.
func (d *Differ) DiffTo(f *pw.Forwarding, before []byte, after *pw.Forwarding) error {
	if err := d.read(&d.before, before); err != nil {
		return err
	}
	f.Swaps, f.Unbound = diff(d.before.Swaps, after.Swaps, f.Swaps, f.Unbound, func(s pw.Swap) pw.Label { return s.In })
	f.Ends, f.Unbound = diff(d.before.Ends, after.Ends, f.Ends, f.Unbound, func(e pw.End) pw.Label { return e.In })
	f.Echoes, f.Unbound = diff(d.before.Echoes, after.Echoes, f.Echoes, f.Unbound, func(e pw.EchoEntry) pw.Label { return e.In })
	f.Circuits, f.Detached = diff(d.before.Circuits, after.Circuits, f.Circuits, f.Detached,
		func(c pw.Circuit) pw.Attachment { return c.Attachment })
	return nil
}

func (d *Differ) read(f *pw.Forwarding, value []byte) error {
	f.Reset()
	if value == nil {
		return nil
	}
	d.codec.read(value, LatestFormat)
	Entries(&d.codec, f)
	return d.codec.Err()
}

func diff[E, K comparable](before, after, put []E, removed []K, key func(E) K) ([]E, []K) {
	for _, b := range before {
		if !slices.ContainsFunc(after, func(a E) bool { return key(a) == key(b) }) {
			removed = append(removed, key(b))
		}
	}
	for _, a := range after {
		if !slices.Contains(before, a) {
			put = append(put, a)
		}
	}
	return put, removed
}
