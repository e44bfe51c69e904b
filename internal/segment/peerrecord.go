package segment

import (
	"errors"
	"time"

	"github.com/mspw/mspw/internal/engine"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/record"
)

// lastSession is what we must know about a peer's last LDP session while there is none.
type lastSession struct {
	echo            bool
	gracefulRestart bool
	keepAlive       time.Duration
}

// peerRecord stores what we know of a configured peer: its last session, the labels
// of the tunnel echo, and the verdicts of the echo and BFD. A peer has none, and
// so no echo, while the cluster writes a format that lacks the table.
type peerRecord struct {
	engine.Owner
	peer *Peer
}

// SetFormat chooses the format of the records that are written from now on. A newer one may let the echo start.
func (t *Table) SetFormat(format record.Format) {
	if format == t.Engine.Format() {
		return
	}
	t.Engine.SetFormat(format)
	for _, p := range t.peersByAge {
		p.reconcile()
	}
}

// createRecord gives a peer its record, once it has anything to store and the format allows.
func (p *Peer) createRecord() {
	e := p.table.Engine
	worthStoring := p.lastSession != lastSession{} || p.liveness.bfd.Verdict != pw.Undecided
	if worthStoring && e.Format().HasTable(record.PeerStates) {
		p.record = &peerRecord{peer: p}
		p.record.Init(e, record.PeerStates, e.NewID(), p.record)
	}
}

// Reconcile implements engine.Handler. Every change to a peer is rare and matters, so it is saved at once.
func (r *peerRecord) Reconcile() {
	r.peer.reconcileEcho()
	r.peer.revisePathState()
	r.MarkDirty()
}

// Entries implements engine.Handler.
func (r *peerRecord) Entries(f *pw.Forwarding) { r.peer.echoEntries(f) }

// Observe implements engine.Handler. The daemon announces a peer's changes of state, since it knows the session's part.
func (r *peerRecord) Observe() {}

// Code implements engine.Handler.
func (r *peerRecord) Code(c *record.Codec) {
	p := r.peer
	sessionLost := p.sessionLost
	keepAlive := uint16(p.lastSession.keepAlive / time.Second)
	record.Uint(c, &p.Config.Address)
	record.Bools(c, &p.lastSession.echo, &p.lastSession.gracefulRestart, &sessionLost)
	record.Uint(c, &keepAlive)
	for _, label := range [...]*pw.Label{&p.echo.echoLabel, &p.echo.returnLabel, &p.echo.theirs.Echo, &p.echo.theirs.Return, &p.echo.theirs.PeerReturn} {
		record.Uint(c, label)
		c.Check(*label <= pw.MaxLabel)
	}
	for _, liveness := range [...]*pw.Liveness{&p.liveness.echo, &p.liveness.bfd} {
		record.Uint(c, &liveness.Verdict)
		if c.Reading() && liveness.Verdict == pw.Failed {
			liveness.Reason = "it had failed before the daemon started, and has not recovered"
		}
	}
	if c.Reading() {
		p.lastSession.keepAlive = time.Duration(keepAlive) * time.Second
		p.lostBeforeRestart = sessionLost
	}
}

// LoadPeer reads the record of a peer that SetPeer has added.
func (t *Table) LoadPeer(id record.ID, value []byte) error {
	c := record.Read(value)
	record.Entries(c, new(pw.Forwarding))
	var address pw.RouterID
	record.Uint(c, &address)
	if err := c.Err(); err != nil {
		return err
	}
	p := t.Peer(address)
	if p == nil || p.record != nil {
		return errors.New("it is for no peer, or is a peer's second")
	}
	p.record = &peerRecord{peer: p}
	p.record.Init(t.Engine, record.PeerStates, id, p.record)
	if err := p.record.Load(value); err != nil {
		return err
	}
	if p.echo.echoLabel == 0 && p.echo.returnLabel == 0 {
		return nil
	}
	for _, label := range [...]pw.Label{p.echo.echoLabel, p.echo.returnLabel} {
		if label < pw.MinLabel || t.labels.Holder(label) != nil {
			return record.ErrCorrupt
		}
		t.labels.Assign(label, &t.echoHolder)
		t.echoLabels++
	}
	return nil
}
