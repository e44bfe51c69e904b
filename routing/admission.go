package routing

import (
	"cmp"
	"slices"

	"github.com/mspw/mspw/internal/pw"
)

const (
	// defaultMaxPseudowires keeps one peer from using up the label space.
	defaultMaxPseudowires = 100_000
	// maxSegments bounds the segments that one pseudowire has with one peer.
	maxSegments = 128
)

// Reserved returns the bandwidth that is reserved on the tunnel to the peer.
func (p *Peer) Reserved() pw.Bandwidth { return p.reserved }

// Available returns the bandwidth that a service could have: what is free, and what it holds.
func (p *Peer) Available(service pw.Service) pw.Bandwidth {
	if p.Config.Bandwidth == 0 {
		return pw.Unlimited
	}
	others := p.reserved - greatest(p.services[service])
	return p.Config.Bandwidth - min(others, p.Config.Bandwidth)
}

// Check returns why the service cannot have a further segment of the given rate, or zero.
func (p *Peer) Check(service pw.Service, rate pw.Bandwidth) pw.Code {
	rates, known := p.services[service]
	held := greatest(rates)
	switch {
	case !known && len(p.services) >= cmp.Or(p.Config.MaxPseudowires, defaultMaxPseudowires), len(rates) >= maxSegments:
		return pw.NoResources
	case rate > held && (rate > p.Available(service) || rate-held > pw.Unlimited-p.reserved):
		return pw.NoBandwidth
	}
	return 0
}

// Admit is Check for a service that wants the segment now. It remembers a lack of bandwidth for TakeRelief.
func (p *Peer) Admit(service pw.Service, rate pw.Bandwidth) pw.Code {
	code := p.Check(service, rate)
	if code == pw.NoBandwidth {
		further := rate - greatest(p.services[service])
		p.shortage = min(cmp.Or(p.shortage, further), further)
	}
	return code
}

// TakeRelief reports whether enough bandwidth is free again for something that Admit has refused. It reports that once.
func (p *Peer) TakeRelief() bool {
	if p.shortage == 0 || p.Available(pw.Service{}) < p.shortage {
		return false
	}
	p.shortage = 0
	return true
}

// Reserve counts one segment of a service. However many segments the service has with
// the peer, it is counted once, at their greatest rate (draft §9.1.2).
func (p *Peer) Reserve(service pw.Service, rate pw.Bandwidth) {
	if p.services == nil {
		p.services = map[pw.Service][]pw.Bandwidth{}
	}
	rates := p.services[service]
	p.reserved += rate - min(rate, greatest(rates))
	p.services[service] = append(rates, rate)
}

// Return undoes one Reserve.
func (p *Peer) Return(service pw.Service, rate pw.Bandwidth) {
	rates := p.services[service]
	i := slices.Index(rates, rate)
	if i < 0 {
		return
	}
	rates = slices.Delete(rates, i, i+1)
	p.reserved -= rate - min(rate, greatest(rates))
	p.services[service] = rates
	if len(rates) == 0 {
		delete(p.services, service)
	}
}

func greatest(rates []pw.Bandwidth) pw.Bandwidth {
	if len(rates) == 0 {
		return 0
	}
	return slices.Max(rates)
}
