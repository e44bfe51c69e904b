package pe

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/record"
)

// tables is the records, by table and ID.
type tables [record.Counters + 1]map[record.ID][]byte

// Load rebuilds a PE from its records. Start must follow.
func Load(c Config, records iter.Seq[record.Change]) (*PE, error) {
	var all tables
	for i := range all {
		all[i] = map[record.ID][]byte{}
	}
	for r := range records {
		if r.Table == 0 || r.Table > record.Counters {
			return nil, fmt.Errorf("the records have a table %d, which this mspw does not know: upgrade it", r.Table)
		}
		all[r.Table][r.ID] = r.Value
	}
	p := newPE(c)
	for _, step := range [...]struct {
		table record.Table
		load  func(id record.ID, value []byte, all *tables) error
	}{
		{record.Peers, p.loadPeer}, {record.Routes, p.loadRoute},
		{record.Pseudowires, p.loadPseudowire}, {record.CrossConnects, p.loadCrossConnect},
	} {
		for _, id := range sortedKeys(all[step.table]) {
			if err := step.load(id, all[step.table][id], &all); err != nil {
				return nil, fmt.Errorf("record %d of table %d: %w", id, step.table, err)
			}
		}
	}
	p.setRoutes()
	if err := p.Restored(all[record.Counters][0]); err != nil {
		return nil, fmt.Errorf("the record of counters: %w", err)
	}
	return p, nil
}

// Start has a loaded PE take up its work, given the circuits that its data plane holds.
func (p *PE) Start(adopted []pw.Circuit) {
	p.UPE.Adopt(adopted)
	p.UPE.Refresh()
	p.WakeAll()
}

func decode[T interface{ Validate() error }](value []byte) (*T, error) {
	var c T
	if err := json.Unmarshal(value, &c); err != nil {
		return nil, err
	}
	return &c, c.Validate()
}

var errTwice = errors.New("its name is taken by another record")

func (p *PE) loadPeer(id record.ID, value []byte, all *tables) error {
	c, err := decode[config.Peer](value)
	if err != nil {
		return err
	}
	p.peers[c.Address] = &stored[config.Peer]{id, *c}
	p.SetPeer(*c)
	if addresses := all[record.PeerAddresses][id]; addresses != nil {
		return json.Unmarshal(addresses, &p.Peer(c.Address).Addresses)
	}
	return nil
}

func (p *PE) loadRoute(id record.ID, value []byte, _ *tables) error {
	c, err := decode[config.Route](value)
	if err == nil {
		p.routes[c.To] = &stored[config.Route]{id, *c}
	}
	return err
}

func (p *PE) loadPseudowire(id record.ID, value []byte, all *tables) error {
	c, err := decode[config.Pseudowire](value)
	if err != nil {
		return err
	}
	if _, taken := p.UPE.Get(c.Name); taken != nil {
		return errTwice
	}
	return p.UPE.Load(id, c, all[record.PseudowireStates][id])
}

func (p *PE) loadCrossConnect(id record.ID, state []byte, all *tables) error {
	value := all[record.Switches][id]
	if value == nil {
		return p.SPE.Load(id, nil, state)
	}
	c, err := decode[config.Switch](value)
	if err != nil {
		return err
	}
	if _, taken := p.SPE.Get(c.Name); taken != nil {
		return errTwice
	}
	return p.SPE.Load(id, c, state)
}

func sortedKeys[K cmp.Ordered, V any](m map[K]V) []K { return slices.Sorted(maps.Keys(m)) }
