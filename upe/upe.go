// Package upe is the ultimate PE (the RFCs' T-PE), where a pseudowire meets its
// attachment circuit. A pseudowire has one role at a time. It is provisioned, with
// standard signalling (RFC 8077, RFC 7267), or it is the source or the target of an
// ms-pw. The package does no I/O and reads no clock.
//
// "The draft" is draft-shah-bocci-pwe3-ms-pw-signaling-01, which defines ms-pw.
package upe

import (
	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/segment"
)

// UPE holds a PE's pseudowires.
type UPE struct {
	table         *segment.Table
	all           []*pseudowire
	byName        map[string]*pseudowire
	byIdentity    map[Identity]*pseudowire
	byAttachment  map[pw.Attachment]*pseudowire
	byVCCVSession map[pw.VCCVSessionID]*pseudowire
	prefixes      map[pw.AII]int // It counts the aii pseudowires that have each Global ID and prefix in their SAII.
	interfaces    map[string]pw.Port
	ports         map[string]*port
	hints         retryHints
	up            int
}

// New returns a U-PE with no pseudowires.
func New(table *segment.Table) *UPE {
	return &UPE{
		table:         table,
		byName:        map[string]*pseudowire{},
		byIdentity:    map[Identity]*pseudowire{},
		byAttachment:  map[pw.Attachment]*pseudowire{},
		byVCCVSession: map[pw.VCCVSessionID]*pseudowire{},
		prefixes:      map[pw.AII]int{},
		ports:         map[string]*port{},
		hints:         retryHints{targets: map[pw.RouterID]bool{}},
	}
}

// Accept gives a Mapping that no owner expects to the pseudowire that it is for.
// It returns false if the Mapping is not for this PE. One that is, and has no
// pseudowire yet, is retained, so that the order of provisioning does not matter.
// The exception is FEC 129 without dynamic placement, for which it returns false too.
func (u *UPE) Accept(s *segment.Segment) bool {
	switch s.Kind() {
	case segment.Instance:
		return u.acceptInstance(s)
	case segment.Generalized:
		return u.acceptGeneralized(s)
	default:
		return true // FEC 128 has liberal retention (RFC 8077 §4).
	}
}

func (u *UPE) acceptInstance(s *segment.Segment) bool {
	ms, ai := s.Remote().MS(), s.RemoteFEC().AI.Swapped()
	forUs := ms.Target == u.table.RouterID
	var w *pseudowire
	switch {
	case !forUs && localAII(ai).Prefix != ms.Target:
		// The S-PEs applied their policy to the target in the MS-PW TLV, so the TAII may not lead elsewhere.
		return false
	case s.Form == pw.Generalized:
		w = u.findByIdentifiers(config.MSPW, ai)
	case forUs:
		w = u.byIdentity[Identity{signaling: config.MSPW, remote: ms.Source, id: ms.ID}]
	}
	if w == nil {
		return forUs
	}
	if !w.config.Disabled {
		w.acceptForwardMapping(s)
	}
	return true
}

func (u *UPE) acceptGeneralized(s *segment.Segment) bool {
	ai := s.RemoteFEC().AI.Swapped()
	w := u.findByIdentifiers(config.AII, ai)
	if w == nil {
		// With dynamic placement we retain a Mapping for our own prefix (RFC 7267 §4.1). Without it, the S-PE decides.
		placed := u.table.Routes.HasAIIRoutes() || s.Remote().SwitchPoints.Last().L2 != pw.AII{}
		own := localAII(ai)
		return placed && (u.table.Routes.IsOwn(own) || u.hasPrefixOf(own))
	}
	if r, ok := w.role.(*provisioned); ok && !w.config.Disabled {
		r.accept(s)
	}
	return true
}

// findByIdentifiers returns the pseudowire with the given identifiers, or else a
// single-sided one that has our AII and accepts any far end. It returns nil if there is neither.
func (u *UPE) findByIdentifiers(signaling config.Signaling, ai pw.AI) *pseudowire {
	ai = ai.Canonical()
	if w := u.byIdentity[Identity{signaling: signaling, ai: ai}]; w != nil {
		return w
	}
	agi, local, _ := ai.Split()
	if local == "" {
		return nil
	}
	return u.byIdentity[Identity{signaling: signaling, ai: pw.NewAI(agi, local, "")}]
}

// hasPrefixOf reports whether an AII has the Global ID and prefix of a pseudowire here, and no route leads elsewhere.
// Several PEs may share a prefix, and the routes then tell their AC IDs apart (RFC 7267 §3.1).
func (u *UPE) hasPrefixOf(aii pw.AII) bool {
	prefix := pw.AII{GlobalID: aii.GlobalID, Prefix: aii.Prefix}
	return u.prefixes[prefix] > 0 && !u.table.Routes.HasRouteToCircuit(aii)
}

// countPrefix adds a pseudowire to the prefixes (+1), or takes it off (-1).
func (u *UPE) countPrefix(c *config.Pseudowire, sign int) {
	prefix, isType2 := c.SAII.AII()
	if c.Signaling != config.AII || !isType2 {
		return
	}
	prefix.ACID = 0
	u.prefixes[prefix] += sign
	if u.prefixes[prefix] == 0 {
		delete(u.prefixes, prefix)
	}
}

// localAII returns our own AII from identifiers as we write them, or zero if it is not of type 2.
func localAII(ai pw.AI) pw.AII {
	saii, _, _ := ai.AIIs()
	return saii
}

// Refresh reconciles every pseudowire, after a restart.
func (u *UPE) Refresh() {
	for _, w := range u.all {
		w.Run()
	}
}

// PeersChanged reconciles the FEC 129 pseudowires, because one that does not work yet signals directly once its far end is a peer.
func (u *UPE) PeersChanged() {
	for _, w := range u.all {
		if w.config.Signaling == config.AII {
			w.Run()
		}
	}
}

// Adopt keeps the paths that the data plane was found sending on. They differ
// from the records if a fail-over came just before a restart.
func (u *UPE) Adopt(circuits []pw.Circuit) {
	for _, c := range circuits {
		w := u.byAttachment[c.Attachment]
		if w == nil || w.active == nil || c.Out == 0 {
			continue
		}
		for s := range w.paths {
			if s != w.active && s.Peer == c.To && s.TxLabel() == c.Out {
				u.table.LeftBeforeRestart(w.active)
				w.activate(s)
			}
		}
	}
}
