package sim

import (
	"maps"
	"slices"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pe"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// This file plays the parts of the daemon that watch a peer: the data plane's tunnel echo, and BFD.

const (
	// answerTime is how long the data plane takes to see that a probe is answered.
	answerTime = 10 * time.Millisecond
	// bfdStartTime is how long a BFD session that was up before a restart has to come up again.
	bfdStartTime = 10 * time.Second
)

// echo is the probing of one tunnel. It sends no probes, which would never let the network
// fall quiet. It looks whether one would be answered, whenever something on the link changes.
type echo struct {
	pw.EchoTarget
	answered bool
	changes  int // A verdict counts only if answered has not changed again meanwhile.
}

func (d *daemon) SetEchoes(targets []pw.EchoTarget) {
	before := d.echoes
	d.echoes = map[pw.RouterID]*echo{}
	for _, target := range targets {
		e := before[target.Peer]
		if e == nil || e.Label != target.Label {
			e = new(echo)
			delete(d.verdicts, target.Peer)
		}
		e.EchoTarget = target
		d.echoes[target.Peer] = e
		d.watchEcho(e)
	}
	maps.DeleteFunc(d.verdicts, func(peer pw.RouterID, _ pw.Liveness) bool { return d.echoes[peer] == nil })
}

func (d *daemon) SetVCCVSessions(changes []pw.VCCVSession) {
	for _, change := range changes {
		d.vccvSessions = slices.DeleteFunc(d.vccvSessions, func(id pw.VCCVSessionID) bool { return id == change.ID })
		if change.Interval != 0 {
			d.vccvSessions = append(d.vccvSessions, change.ID)
		}
	}
}

// judgeVCCV gives each BFD session a verdict: it works if the path is whole, and the kernel has an entry that takes the far end's packets.
func (p *node) judgeVCCV(whole bool) {
	for _, id := range slices.Clone(p.daemon.vccvSessions) {
		verdict := pw.Failed
		if _, found := p.kernel.ends[id.In]; found && whole {
			verdict = pw.Working
		}
		p.step(pe.VCCVVerdicts{{ID: id, Verdict: verdict}})
	}
}

// watchEcho starts the wait for a new verdict, if the probes' fate has changed.
func (d *daemon) watchEcho(e *echo) {
	answered := d.node.probe(e.EchoTarget)
	if e.changes > 0 && answered == e.answered {
		return
	}
	e.answered = answered
	e.changes++
	changes := e.changes
	wait, verdict := answerTime, pw.Liveness{Verdict: pw.Working}
	if !answered {
		wait, verdict = e.Interval*7/2, pw.Liveness{Verdict: pw.Failed, Reason: "3 probes had no answer"}
	}
	d.after(wait, func() {
		if d.echoes[e.Peer] == e && e.changes == changes {
			d.verdicts[e.Peer] = verdict
			d.node.reachabilityChanged()
		}
	})
}

// probe follows a probe through the peer's kernel and back, and reports whether it arrives.
func (p *node) probe(target pw.EchoTarget) bool {
	l := p.links[target.Peer]
	peer := l.other(p)
	reflection := peer.kernel.echoes[target.Label]
	if !l.carries(p) || !l.carries(peer) || reflection.Peer != p.id || reflection.Out == 0 {
		return false
	}
	return p.kernel.echoes[reflection.Out] == pw.EchoEntry{Peer: peer.id, In: reflection.Out}
}

// carries reports whether the link takes labelled packets from one of its ends to the other.
func (l *link) carries(from *node) bool {
	return !l.cut && !l.broken[slices.Index(l.ends[:], from)] && from.tunnels[l.other(from).id].Fault == ""
}

// setBroken has the labelled packets from one end die while IP lives, or repairs that.
func (l *link) setBroken(from *node, broken bool) {
	l.broken[slices.Index(l.ends[:], from)] = broken
	l.watchEchoes()
}

func (l *link) watchEchoes() {
	for _, p := range l.ends {
		if d := p.daemon; d != nil && d.echoes[l.other(p).id] != nil {
			d.watchEcho(d.echoes[l.other(p).id])
		}
	}
}

// watchEchoes follows a change to the echo's entries in the node's kernel.
func (p *node) watchEchoes() {
	for _, peer := range slices.Sorted(maps.Keys(p.links)) {
		p.links[peer].watchEchoes()
	}
}

func (p *node) setBFD(peer *node, failed bool) {
	p.bfd[peer.id] = pw.Liveness{Verdict: pw.Working}
	if failed {
		p.bfd[peer.id] = pw.Liveness{Verdict: pw.Failed, Reason: "nothing is heard"}
	}
	p.reachabilityChanged()
}

// restartBFD has a new daemon's BFD start afresh. It knows nothing of a peer that it cannot hear.
// The first release would then show a dead path as up. We spare it that, so that checkTruth judges only this release.
func (p *node) restartBFD() {
	if p.firstRelease {
		return
	}
	for _, peer := range slices.Sorted(maps.Keys(p.links)) {
		if l := p.links[peer]; l.cut {
			delete(p.bfd, peer)
			p.daemon.after(bfdStartTime, func() {
				if l.cut && p.pe.IsPeer(peer) && p.pe.BFDWasUp(peer) {
					p.setBFD(l.other(p), true)
				}
			})
		}
	}
}

func (p *node) reachabilityChanged() {
	if p.daemon != nil {
		p.step(pe.Reachability{Tunnels: p.tunnels, Echoes: p.daemon.verdicts, BFD: p.bfd})
	}
}

// withBFD turns BFD on for the peers whose links have it. It leaves the echo's interval at the default.
func (p *node) withBFD(peers []config.Peer) []config.Peer {
	peers = slices.Clone(peers)
	for i := range peers {
		if l := p.links[peers[i].Address]; l != nil && !l.noBFD {
			peers[i].BFD = config.Duration(config.DefaultEcho)
		}
	}
	return peers
}

// wipe stops the daemon, purges the kernel and empties the disk.
func (p *node) wipe() {
	p.kill()
	p.kernel = newKernel()
	clear(p.records)
	p.watchEchoes()
}

// checkTruth fails if a pseudowire is up, not shown as unconfirmed, and its frames do not cross. It fails too if
// one is protected and they would not cross on its backup. The network must be quiet, with every daemon running.
func (w *world) checkTruth() {
	for _, c := range w.circuits {
		for end, p := range c.ends {
			if len(p.pe.PseudowireReports(report.Filter{Name: c.configs[end].Name})) > 0 {
				w.checkEndIsTrue(c, end)
			}
		}
	}
}

func (w *world) checkEndIsTrue(c *circuit, end int) {
	near, far := c.ends[end], c.ends[1-end]
	r := near.pseudowire(c.configs[end].Name)
	if r.State != report.Up || r.Cause == report.Unconfirmed {
		return
	}
	w.truths.up++
	crosses := func(d delivery, to *node) bool { return d.lost == "" && d.at == to && d.out == c.attachment() }
	if there, back := near.frame(c.attachment()), far.frame(c.attachment()); !crosses(there, far) || !crosses(back, near) {
		w.Fatalf("at %v %s shows %s as %+v, but its frames are lost %q and %q: %+v", w.now, near.name, r.Name, r.Condition, there.lost, back.lost, r.Paths)
	}
	if r.Protection != report.Protected {
		return
	}
	w.truths.protected++
	onBackup := func(path report.Path) bool {
		circuit := near.kernel.circuits[c.attachment()]
		circuit.Out = path.RemoteLabel
		circuit.To = path.Peer
		return !path.Active && path.State == report.Standby && crosses(near.follow(circuit), far)
	}
	if !slices.ContainsFunc(r.Paths, onBackup) {
		w.Fatalf("at %v %s shows %s as protected, but no frame crosses on a backup: %+v", w.now, near.name, r.Name, r.Paths)
	}
}
