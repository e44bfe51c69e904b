package routing

import (
	"cmp"
	"slices"

	"github.com/mspw/mspw/internal/pw"
)

const (
	// defaultMaxPseudowires keeps one peer from using up the label space.
	defaultMaxPseudowires = 100_000
	// maxHolders bounds the segments that one pseudowire has with one peer.
	maxHolders = 128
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
	holders, known := p.services[service]
	held := greatest(holders)
	switch {
	case !known && len(p.services) >= cmp.Or(p.Config.MaxPseudowires, defaultMaxPseudowires), len(holders) >= maxHolders:
		return pw.NoResources
	case rate > held && (rate > p.Available(service) || rate-held > pw.Unlimited-p.reserved):
		return pw.NoBandwidth
	}
	return 0
}

// Reserve books a segment. However many a service has, it is counted once, at
// their greatest rate (draft §9.1.2).
func (p *Peer) Reserve(service pw.Service, rate pw.Bandwidth) {
	if p.services == nil {
		p.services = map[pw.Service][]pw.Bandwidth{}
	}
	holders := p.services[service]
	p.reserved += rate - min(rate, greatest(holders))
	p.services[service] = append(holders, rate)
}

// Return undoes one Reserve.
func (p *Peer) Return(service pw.Service, rate pw.Bandwidth) {
	holders := p.services[service]
	i := slices.Index(holders, rate)
	if i < 0 {
		return
	}
	holders = slices.Delete(holders, i, i+1)
	p.reserved -= rate - min(rate, greatest(holders))
	if p.services[service] = holders; len(holders) == 0 {
		delete(p.services, service)
	}
}

func greatest(rates []pw.Bandwidth) pw.Bandwidth {
	if len(rates) == 0 {
		return 0
	}
	return slices.Max(rates)
}
