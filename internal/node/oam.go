package node

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/mspw/mspw/internal/bfd"
	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/oam"
	"github.com/mspw/mspw/internal/pe"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
	"github.com/mspw/mspw/internal/sockopt"
	"github.com/mspw/mspw/stitch"
)

// inBand is a leader's part in ping, trace, VCCV BFD and the status of static segments. Only the loop may use the responder and the statics.
type inBand struct {
	prober    *oam.Prober
	responder *oam.Responder
	statics   *oam.Statics
	vccv      *bfd.VCCV
}

// maxQueuedProbes is how many requests and statuses may wait for the loop.
const maxQueuedProbes = 1024

var errQueueFull = errors.New("too many probes wait for the event loop")

// queuedProbe is a request or a status that waits for the loop.
type queuedProbe struct {
	message oam.Message
	at      oam.Arrival
}

// startOAM serves probes until ctx ends.
func (l *leader) startOAM(ctx context.Context, wg *sync.WaitGroup) error {
	socket, err := sockopt.Listener().ListenPacket(ctx, "udp4", netip.AddrPortFrom(l.RouterID.Addr(), oam.Port).String())
	if err != nil {
		return fmt.Errorf("open the port of LSP ping: %w", err)
	}
	l.prober = oam.NewProber(l.RouterID, l.inject)
	l.responder = oam.NewResponder(l.pe.Segments(), l.plane.Entry)
	wg.Go(func() { l.readReplies(socket) })
	queue := make(chan queuedProbe, maxQueuedProbes)
	wg.Go(func() { l.readProbes(ctx, queue) })
	wg.Go(func() {
		defer socket.Close()
		l.serveProbes(ctx, queue, socket)
	})
	wg.Go(func() { l.vccv.Run(ctx) })
	return nil
}

func (l *leader) inject(p oam.Packet) error {
	if p.GAL {
		return l.plane.InjectGAL(p.To, p.Label, p.TTL, p.Payload)
	}
	if p.FlowLabel {
		return l.plane.InjectInFlow(p.To, p.Label, p.TTL, p.Payload)
	}
	return l.plane.Inject(p.To, p.Label, p.TTL, p.Payload)
}

// readProbes takes the packets that the data plane hands over. It never waits for the loop, so that BFD does not.
func (l *leader) readProbes(ctx context.Context, queue chan<- queuedProbe) {
	limiter := oam.Limiter{}
	for {
		select {
		case <-ctx.Done():
			return
		case probe := <-l.plane.Probes():
			// An older probe has waited since we were a follower.
			if !probe.Time.After(l.epoch) {
				continue
			}
			if err := l.receiveProbe(probe, limiter, queue); err != nil {
				l.Log.Debug("a probe got no answer", "label", probe.Label, "error", err)
			}
		}
	}
}

// receiveProbe queues a packet for the loop only if it needs the PE, is well formed and is within the rate limit.
func (l *leader) receiveProbe(probe stitch.Probe, limiter oam.Limiter, queue chan<- queuedProbe) error {
	at := oam.Arrival{Label: probe.Label, TTL: probe.TTL, From: probe.From, Time: probe.Time}
	message, err := oam.Parse(probe.Payload)
	if err != nil {
		return err
	}
	allowed := true
	switch m := message.(type) {
	case oam.BFD:
		l.vccv.Receive(probe.Label, probe.From, m)
		return nil
	case *oam.Echo:
		if !m.IsRequest() {
			l.prober.Receive(m, report.InPseudowire, probe.Time)
			return nil
		}
		allowed = limiter.Take(at)
	case *oam.ICMPRequest:
		allowed = limiter.Take(at)
	}
	if !allowed {
		return nil
	}
	select {
	case queue <- queuedProbe{message, at}:
		return nil
	default:
		return errQueueFull
	}
}

// serveProbes has the loop handle each request and status in turn.
func (l *leader) serveProbes(ctx context.Context, queue <-chan queuedProbe, socket net.PacketConn) {
	for {
		select {
		case <-ctx.Done():
			return
		case probe := <-queue:
			if err := l.serveProbe(ctx, probe, socket); err != nil {
				l.Log.Debug("a probe got no answer", "label", probe.at.Label, "error", err)
			}
		}
	}
}

// receiveInBand gives the PE the changes in the statuses of static segments.
func (l *leader) receiveInBand(statuses []pw.Message) {
	if len(statuses) > 0 {
		l.logMessages("label message received", statuses)
		l.loop.Step(pe.Messages(statuses))
	}
}

func (l *leader) serveProbe(ctx context.Context, probe queuedProbe, socket net.PacketConn) error {
	var answer oam.Answer
	err := l.call(ctx, func() {
		switch m := probe.message.(type) {
		case *oam.Status:
			l.receiveInBand(l.statics.Receive(m, probe.at, l.clock().Now))
		case *oam.Echo:
			answer = l.responder.Answer(m, probe.at)
		case *oam.ICMPRequest:
			answer = l.responder.AnswerICMP(m, probe.at)
		}
	})
	if err != nil {
		return err
	}
	if answer.Packet != nil {
		err = l.inject(*answer.Packet)
	}
	if answer.Datagram != nil {
		// Packets that wait for a dead neighbour fill the socket's buffer, and must not hold up the rest.
		_ = socket.SetWriteDeadline(time.Now().Add(10 * time.Millisecond))
		_, err = socket.WriteTo(answer.Datagram, net.UDPAddrFromAddrPort(answer.To))
	}
	return err
}

// readReplies takes the replies that come by IP, until the socket is closed. A request is never taken from there.
func (l *leader) readReplies(socket net.PacketConn) {
	for buffer := make([]byte, math.MaxUint16); ; {
		n, sender, err := socket.ReadFrom(buffer)
		from, ok := sender.(*net.UDPAddr)
		if err != nil || !ok {
			return
		}
		if echo, err := oam.ParseEcho(from.AddrPort(), buffer[:n]); err == nil && !echo.IsRequest() {
			l.prober.Receive(echo, report.ByIP, time.Now())
		}
	}
}

// Ping implements api.Backend.
func (n *node) Ping(ctx context.Context, probe report.Probe) (report.Hop, error) {
	return withRoute(ctx, n, probe, (*oam.Prober).Ping)
}

// Trace implements api.Backend.
func (n *node) Trace(ctx context.Context, probe report.Probe) (report.Trace, error) {
	return withRoute(ctx, n, probe, (*oam.Prober).Trace)
}

// withRoute finds the path that a probe asks for, and then probes it away from the loop.
func withRoute[T any](ctx context.Context, n *node, probe report.Probe, run func(*oam.Prober, context.Context, oam.Route) (T, error)) (result T, err error) {
	l, err := n.leading(ctx)
	if err != nil {
		return result, err
	}
	var route oam.Route
	var refusal error
	found := false
	err = l.call(ctx, func() {
		for _, describe := range l.pe.PseudowireReports(report.Filter{Name: probe.Name}) {
			var w report.Pseudowire
			w, found = describe()
			route, refusal = oam.NewRoute(l.pe.Segments(), &w, probe)
		}
	})
	switch {
	case err != nil:
		return result, err
	case !found:
		return result, config.Faults{{Section: config.PseudowiresSection, Name: probe.Name, Kind: config.NotFound, Message: "does not exist"}}
	case refusal == nil:
		result, refusal = run(l.prober, ctx, route)
	}
	if refusal != nil {
		return result, config.Faults{{Section: config.PseudowiresSection, Name: probe.Name, Kind: config.Conflict, Message: refusal.Error()}}
	}
	return result, nil
}
