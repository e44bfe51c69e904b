package segment

import "github.com/mspw/mspw/internal/pw"

// reservation is a segment's share of the tunnel to its peer.
type reservation struct {
	service pw.Service
	rate    pw.Bandwidth
}

// Reserve counts a segment against its peer's limits, at the rate that we send on
// it. It returns why that cannot be done, or zero. An earlier reservation then stays.
func (t *Table) Reserve(s *Segment, service pw.Service, rate pw.Bandwidth) pw.Code {
	if s.reservation != nil && s.reservation.rate == rate {
		return 0
	}
	if code := s.peer.Check(service, rate); code != 0 {
		return code
	}
	s.cancelReservation()
	s.reservation = &reservation{service: service, rate: rate}
	s.peer.Reserve(service, rate)
	s.owner.MarkDirty()
	return 0
}

func (s *Segment) cancelReservation() {
	if r := s.reservation; r != nil {
		s.peer.Return(r.service, r.rate)
		s.reservation = nil
	}
}
