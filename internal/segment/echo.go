package segment

import (
	"time"

	"github.com/mspw/mspw/internal/pw"
)

// This file exchanges the labels of the tunnel echo. The data plane sends the probes.
//
// Each PE first tells the other its return label. Once a PE has installed the swap
// from its echo label to the other's return label, it tells that echo label too.
// So no probe is sent before the peer's kernel can answer it, however slow its disk is.

// echoLabelRetry is how soon we try again if no label was free for the echo, or the kernel refused one.
const echoLabelRetry = 5 * time.Second

// minRangeForEcho is the smallest range of labels that has an echo. In a smaller one, the echo with two peers would leave too few for pseudowires.
const minRangeForEcho = 8

// echoExchange is the labels of the tunnel echo with one peer.
type echoExchange struct {
	// Our two labels are both zero while we offer no echo.
	echoLabel, returnLabel pw.Label
	theirs                 pw.EchoLabels
	retryAt                Time // We allocate no labels before then.

	// sent is what we last told the peer. It is nil until we have told it anything in this session.
	sent *pw.EchoLabels
	// target is what the data plane was last told to probe.
	target pw.EchoTarget
}

// ours returns the labels that we tell the peer.
func (e *echoExchange) ours() pw.EchoLabels {
	if e.returnLabel == 0 || e.theirs.Return == 0 {
		return pw.EchoLabels{Return: e.returnLabel}
	}
	return pw.EchoLabels{Return: e.returnLabel, Echo: e.echoLabel, PeerReturn: e.theirs.Return}
}

// HasEcho reports whether the peer's kernel should answer our probes.
func (p *Peer) HasEcho() bool {
	e := &p.echo
	return e.returnLabel != 0 && e.theirs.Echo != 0 && e.theirs.PeerReturn == e.returnLabel
}

func (p *Peer) wantsEcho() bool {
	return p.configured && p.lastSession.echo && p.Config.EchoTime() != 0 && p.hasRoomForEcho()
}

// hasRoomForEcho reports whether the range has room for the peer's two labels. All echoes together take at most half of it.
func (p *Peer) hasRoomForEcho() bool {
	t := p.table
	size := t.Labels.Size()
	return size >= minRangeForEcho && (p.echo.returnLabel != 0 || t.echoLabels+2 <= size/2)
}

func (p *Peer) echoRefused() bool {
	refused := p.table.refusedEntries
	return p.echo.returnLabel != 0 && (refused[p.echo.echoLabel] != "" || refused[p.echo.returnLabel] != "")
}

// reconcileEcho allocates or frees our labels, tells the peer of any change, and has the data plane follow.
func (p *Peer) reconcileEcho() {
	if p.echoRefused() {
		// Another program may have the label. We take others, or the peer would find a good tunnel broken.
		p.freeEchoLabels()
		p.echo.retryAt = p.table.Now() + echoLabelRetry
	}
	switch hasLabels := p.echo.returnLabel != 0; {
	case p.wantsEcho() && !hasLabels && p.table.Now() < p.echo.retryAt:
		p.record.SetTimer(p.echo.retryAt)
	case p.wantsEcho() && !hasLabels:
		p.allocateEchoLabels()
	case !p.wantsEcho() && hasLabels:
		p.freeEchoLabels()
	}
	if ours, sent := p.echo.ours(), p.echo.sent; sent == nil || *sent != ours {
		p.sendEchoLabels(afterCommit)
	}
	p.updateEchoTarget()
}

func (p *Peer) allocateEchoLabels() {
	t, address := p.table, p.Config.Address
	echoLabel := t.labels.Allocate(&t.echoHolder, address, t.Now())
	returnLabel := t.labels.Allocate(&t.echoHolder, address, t.Now())
	if echoLabel != 0 && returnLabel != 0 {
		p.echo.echoLabel = echoLabel
		p.echo.returnLabel = returnLabel
		t.echoLabels += 2
		return
	}
	if echoLabel != 0 {
		t.labels.PutBack(echoLabel)
	}
	p.record.SetTimer(t.Now() + echoLabelRetry)
}

func (p *Peer) freeEchoLabels() {
	t := p.table
	t.labels.Free(p.echo.echoLabel, t.Now())
	t.labels.Free(p.echo.returnLabel, t.Now())
	t.echoLabels -= 2
	p.echo.echoLabel = 0
	p.echo.returnLabel = 0
	// The peer must stop probing before our entries go. It is told again after the
	// commit, since an earlier announcement may still be waiting for one.
	p.sendEchoLabels(atOnce)
	p.echo.sent = nil
}

func (p *Peer) sendEchoLabels(when turn) {
	if !p.Up() || !p.capabilities.Echo {
		return
	}
	p.echo.sent = new(p.echo.ours())
	p.table.sendTo(p, pw.Message{Kind: pw.KindNotification, Peer: p.Config.Address, Code: pw.TunnelEcho, Echo: p.echo.sent}, when)
}

// receiveEchoLabels takes the labels that the peer has announced.
func (t *Table) receiveEchoLabels(p *Peer, theirs pw.EchoLabels) {
	if theirs == p.echo.theirs {
		return
	}
	// A peer keeps its labels across a restart. If they have changed, it has lost its records,
	// and the Mappings that it has not refreshed by now will soon be other customers'.
	if before := p.echo.theirs.Return; p.Helping() && before != 0 && before != theirs.Return {
		t.stopHelping(p)
	}
	p.echo.theirs = theirs
	p.reconcile()
}

func (p *Peer) updateEchoTarget() {
	var target pw.EchoTarget
	if p.HasEcho() {
		target = pw.EchoTarget{Peer: p.Config.Address, Label: p.echo.theirs.Echo, Interval: p.Config.EchoTime()}
	}
	if target != p.echo.target {
		p.echo.target = target
		p.table.echoTargetsChanged = true
	}
}

// TakeEchoTargets returns all the tunnels to probe, if they have changed since the last call. The list is then not nil.
func (t *Table) TakeEchoTargets() (targets []pw.EchoTarget, changed bool) {
	if !t.echoTargetsChanged {
		return nil, false
	}
	t.echoTargetsChanged = false
	targets = []pw.EchoTarget{}
	for _, p := range t.peersByAge {
		if p.echo.target.Label != 0 {
			targets = append(targets, p.echo.target)
		}
	}
	return targets, true
}

// IsEchoLabel reports whether a local label has been given to a peer for the tunnel echo.
func (t *Table) IsEchoLabel(label pw.Label) bool { return t.labels.Holder(label) == &t.echoHolder }

// echoEntries adds the data plane's entries for our two labels.
func (p *Peer) echoEntries(f *pw.Forwarding) {
	ours := p.echo.ours()
	if ours.Return != 0 {
		f.Echoes = append(f.Echoes, pw.EchoEntry{Peer: p.Config.Address, In: ours.Return})
	}
	if ours.Echo != 0 {
		f.Echoes = append(f.Echoes, pw.EchoEntry{Peer: p.Config.Address, In: ours.Echo, Out: ours.PeerReturn})
	}
}

// WhyNoEcho says why HasEcho is false, and whether that should end by itself.
func (p *Peer) WhyNoEcho() (reason string, temporary bool) {
	switch {
	case p.Config.EchoTime() == 0:
		return "it is turned off here", false
	case !p.lastSession.echo && !p.Up():
		return "it needs an LDP session with the peer", false
	case !p.lastSession.echo:
		return "the peer does not offer it", false
	case p.record == nil:
		return "a member of this cluster is of the first release: upgrade it", false
	case !p.hasRoomForEcho():
		return "--labels is too small for it", false
	case p.echo.returnLabel == 0:
		return "no label is free for it, or the kernel has refused one", false
	case p.echo.theirs.Return == 0:
		return "the peer gives no echo label: it has the echo turned off, has no label free, or is being upgraded", false
	}
	return "its labels are being exchanged", true
}
