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
	"github.com/mspw/mspw/internal/record"
)

// recordSet is a PE's records, by table and ID.
type recordSet [record.LastTable + 1]map[record.ID][]byte

// Load rebuilds a PE from its records. Its first input should be Start.
func Load(c Config, records iter.Seq[record.Change]) (*PE, error) {
	var all recordSet
	for i := range all {
		all[i] = map[record.ID][]byte{}
	}
	for r := range records {
		if !record.LatestFormat.HasTable(r.Table) {
			return nil, fmt.Errorf("the records have a table %d, which this mspw does not know: upgrade it", r.Table)
		}
		all[r.Table][r.ID] = r.Value
	}

	p := newPE(c)
	loaders := [...]struct {
		table record.Table
		load  func(id record.ID, value []byte, all *recordSet) error
	}{
		{record.Peers, p.loadPeer},
		{record.PeerStates, p.loadPeerState},
		{record.Routes, p.loadRoute},
		{record.Pseudowires, p.loadPseudowire},
		{record.CrossConnects, p.loadCrossConnect},
	}
	for _, loader := range loaders {
		values := all[loader.table]
		for _, id := range sortedKeys(values) {
			if err := loader.load(id, values[id], &all); err != nil {
				return nil, fmt.Errorf("record %d of table %d: %w", id, loader.table, err)
			}
		}
	}
	p.table.Routes.SetRoutes(p.Routes())
	if err := p.table.FinishLoading(all[record.Counters][0]); err != nil {
		return nil, fmt.Errorf("the record of counters: %w", err)
	}
	return p, nil
}

func decode[T interface{ Validate() error }](value []byte) (*T, error) {
	var c T
	if err := json.Unmarshal(value, &c); err != nil {
		return nil, err
	}
	return &c, c.Validate()
}

var errNameTaken = errors.New("its name is taken by another record")

func (p *PE) loadPeer(id record.ID, value []byte, all *recordSet) error {
	c, err := decode[config.Peer](value)
	if err != nil {
		return err
	}
	p.peers[c.Address] = &stored[config.Peer]{id, *c}
	p.table.SetPeer(*c)
	if addresses := all[record.PeerAddresses][id]; addresses != nil {
		return json.Unmarshal(addresses, &p.table.Peer(c.Address).Addresses)
	}
	return nil
}

func (p *PE) loadPeerState(id record.ID, value []byte, _ *recordSet) error {
	return p.table.LoadPeer(id, value)
}

func (p *PE) loadRoute(id record.ID, value []byte, _ *recordSet) error {
	c, err := decode[config.Route](value)
	if err == nil {
		p.routes[c.To] = &stored[config.Route]{id, *c}
	}
	return err
}

func (p *PE) loadPseudowire(id record.ID, value []byte, all *recordSet) error {
	c, err := decode[config.Pseudowire](value)
	if err != nil {
		return err
	}
	if _, taken := p.upe.Get(c.Name); taken != nil {
		return errNameTaken
	}
	return p.upe.Load(id, c, all[record.PseudowireStates][id])
}

func (p *PE) loadCrossConnect(id record.ID, state []byte, all *recordSet) error {
	value := all[record.Switches][id]
	if value == nil {
		return p.spe.Load(id, nil, state)
	}
	c, err := decode[config.Switch](value)
	if err != nil {
		return err
	}
	if _, taken := p.spe.Get(c.Name); taken != nil {
		return errNameTaken
	}
	return p.spe.Load(id, c, state)
}

func sortedKeys[K cmp.Ordered, V any](m map[K]V) []K { return slices.Sorted(maps.Keys(m)) }
