package node

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mspw/mspw/internal/loop"
	"github.com/mspw/mspw/internal/pe"
)

// staleLife is how long a PE that was made from the records is kept.
const staleLife = 10 * time.Second

// staleView keeps the PE that answers questions while there is no leader. It is made from this member's records.
type staleView struct{ current atomic.Pointer[stalePE] }

type stalePE struct {
	mu   sync.Mutex
	load func() (view, error)
}

// forget never waits for a reader, so a takeover does not either.
func (s *staleView) forget() { s.current.Store(nil) }

func (s *staleView) view(load func() (view, error)) (view, error) {
	kept := s.current.Load()
	if kept == nil {
		kept = &stalePE{load: sync.OnceValues(load)}
		stored := s.current.CompareAndSwap(nil, kept)
		if !stored {
			return s.view(load)
		}
		expire := func() { s.current.CompareAndSwap(kept, nil) }
		defer func() { time.AfterFunc(staleLife, expire) }()
	}
	v, err := kept.load()
	v.call = kept.call
	return v, err
}

func (s *stalePE) call(_ context.Context, f func()) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	f()
	return nil
}

func (n *node) loadStale() (view, error) {
	p, err := pe.Load(n.peConfig(), changes(n.cluster.Records()))
	if err != nil {
		return view{}, err
	}
	l := loop.Start(p, loop.IdleHost(n.kernelNextHops), nil)
	l.Step(pe.Reachability{Tunnels: n.kernelState().Tunnels})
	// We pretend that one batch is committed, so that nothing is shown as being installed.
	l.Barrier()
	l.EndTurn(false)
	l.Installed()
	return view{pe: p, loop: l}, nil
}
