package upe

import (
	"cmp"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/segment"
)

// backupPriority is the priority that a target gives a backup path. A primary's is higher.
const backupPriority = 1

// placed is what the source and the target of an ms-pw share: the rules that both ends apply to its paths.
type placed struct{ w *pseudowire }

// signalsFirst reports whether this end of an ms-pw is the source, unless the far end overrules it (draft §9).
func (w *pseudowire) signalsFirst() bool {
	c := w.config
	singleSided := c.SAII != "" && c.TAII == ""
	return c.Role == config.Active || c.Role == config.Elected && !singleSided && w.table().RouterID > w.remote
}

// signalsIfUnsignalled reports whether this end becomes the source when the far end does not. On FEC 129 an end without
// --remote compares its router ID with the address in its TAII. If that is not the far end's router ID, both ends
// may find themselves the lower. The AIIs are the same at both ends, so they settle it.
func (w *pseudowire) signalsIfUnsignalled() bool {
	c := w.config
	saii, isType2 := c.SAII.AII()
	if c.Role != config.Elected || c.TAII == "" || !isType2 {
		return false
	}
	taii, known := c.TAII.AII()
	if !known {
		return saii.Prefix > w.remote
	}
	return cmp.Or(cmp.Compare(saii.Prefix, taii.Prefix), saii.Compare(taii)) > 0
}

// maySignal reports whether this end of an ms-pw is the source while the far end has not signalled.
func (w *pseudowire) maySignal() bool { return w.signalsFirst() || w.signalsIfUnsignalled() }

// priority returns the priority that the target has given a path.
func priority(path *segment.Segment) uint8 {
	if path.Side == segment.Downstream {
		return path.RemotePriority()
	}
	return path.LocalPriority()
}

// chooseByPriority sends on the usable path of the highest priority. Both ends
// apply the same rule to the same facts, so they need no handshake.
func (r placed) chooseByPriority() {
	w := r.w
	var best *segment.Segment
	for s := range w.paths {
		if best == nil || r.outranks(s, best) {
			best = s
		}
	}
	// If no path is usable, we stay where we are.
	if w.usable(best) || w.active == nil || w.active.Closed() {
		w.activate(best)
	}
}

func (r placed) outranks(a, b *segment.Segment) bool {
	switch usable := r.w.usable(a); {
	case usable != r.w.usable(b):
		return usable
	case r.w.avoided(a) != r.w.avoided(b):
		return r.w.avoided(b)
	case a.StatusReceived() != b.StatusReceived():
		return a.StatusReceived() // The target never leaves a path for one that the source has not confirmed.
	case priority(a) != priority(b):
		return priority(a) > priority(b)
	}
	return a.Path > b.Path
}

// topPriority returns the highest priority among the paths other than the given one.
func (r placed) topPriority(except *segment.Segment) (top uint8) {
	for s := range r.w.paths {
		if s != except {
			top = max(top, priority(s))
		}
	}
	return top
}

// standbyBit returns Standby for each path but the active one.
func (r placed) standbyBit(s *segment.Segment) pw.Status {
	if r.w.active != nil && s != r.w.active {
		return pw.Standby
	}
	return 0
}

func (placed) standingBy() bool { return false }

// course returns a path's Path Vector, from the source to the target.
func (placed) course(path *segment.Segment) pw.Hops {
	if path.Side == segment.Downstream {
		return path.Remote().Placement.Path
	}
	return path.Local().Placement.Path
}

// switchesOf returns the S-PEs of a path, or of an upstream instance, in order from the source.
func switchesOf(s *segment.Segment) pw.Hops {
	// The Path Vector that we received is the one that has them all.
	hops, ms := s.Tx().Placement.Path, s.Forward().MS()
	if hops.Len() > 0 && hops.At(0) == ms.Source {
		hops = hops.Slice(1, hops.Len())
	}
	if hops.Len() > 0 && hops.At(hops.Len()-1) == ms.Target {
		hops = hops.Slice(0, hops.Len()-1)
	}
	return hops
}

// intact reports whether a path has no PSN fault, at this PE or at any other.
func intact(path *segment.Segment) bool { return (ownFault(path)|path.RemoteStatus())&pw.PSNFault == 0 }

// current reports whether a path is intact, and is not about to be replaced.
func current(path *segment.Segment) bool { return !path.Instance().Outdated() && intact(path) }

// protectionFlags returns the flags by which the MS-PW TLV requests protection.
func protectionFlags(b config.Backup) pw.Flags {
	switch b {
	case config.AnyBackup:
		return pw.BackupWanted
	case config.DisjointBackup:
		return pw.BackupWanted | pw.DisjointWanted
	}
	return 0
}

// protectionIn returns the protection that the flags of an MS-PW TLV request.
func protectionIn(f pw.Flags) config.Backup {
	switch {
	case f&pw.DisjointWanted != 0:
		return config.DisjointBackup
	case f&pw.BackupWanted != 0:
		return config.AnyBackup
	}
	return config.NoBackup
}

// protects reports whether two paths, given by their S-PEs, are a pair that has the requested protection.
func protects(requested config.Backup, a, b pw.Hops) bool {
	return a != b && (requested == config.AnyBackup || requested == config.DisjointBackup && a.Shared(b) == 0)
}

// requested returns the stronger of the two ends' requests for protection.
func (r placed) requested() config.Backup {
	requested := r.w.config.Backup
	for s := range r.w.paths {
		requested = max(requested, protectionIn(s.Tx().MS().Flags))
	}
	return requested
}

// hasPair reports whether two current paths that meet a condition give the requested protection.
func (r placed) hasPair(requested config.Backup, counts func(*segment.Segment) bool) bool {
	for a := range r.w.paths {
		for b := range r.w.paths {
			if a != b && current(a) && current(b) && counts(a) && counts(b) && protects(requested, switchesOf(a), switchesOf(b)) {
				return true
			}
		}
	}
	return false
}

func (r placed) protectionName() string {
	requested := r.requested()
	if requested == config.NoBackup {
		return ""
	}
	return nameProtection(r.hasPair(requested, r.w.proven))
}
