package pe

import (
	"fmt"
	"iter"
	"slices"
	"strings"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/record"
)

// object is something provisioned that can be compared with another of its kind.
type object[T any] interface {
	config.Object
	Equal(T) bool
}

// section is the stored objects of one kind, such as the peers.
type section[K comparable, T object[T]] struct {
	name string
	key  func(*T) K
	get  func(K) (record.ID, *T) // It returns nil for an object that does not exist.
	all  iter.Seq[*T]
}

func (p *PE) peerSection() section[pw.RouterID, config.Peer] {
	return storedSection(config.PeersSection, p.peers, func(c *config.Peer) pw.RouterID { return c.Address })
}

func (p *PE) routeSection() section[pw.Prefix, config.Route] {
	return storedSection(config.RoutesSection, p.routes, func(c *config.Route) pw.Prefix { return c.To })
}

func (p *PE) pseudowireSection() section[string, config.Pseudowire] {
	key := func(c *config.Pseudowire) string { return c.Name }
	return section[string, config.Pseudowire]{name: config.PseudowiresSection, key: key, get: p.upe.Get, all: p.upe.Provisioned()}
}

func (p *PE) switchSection() section[string, config.Switch] {
	key := func(c *config.Switch) string { return c.Name }
	return section[string, config.Switch]{name: config.SwitchesSection, key: key, get: p.spe.Get, all: p.spe.Provisioned()}
}

func storedSection[K comparable, T object[T]](name string, objects map[K]*stored[T], key func(*T) K) section[K, T] {
	get := func(k K) (record.ID, *T) {
		if s := objects[k]; s != nil {
			return s.id, &s.config
		}
		return 0, nil
	}
	all := func(yield func(*T) bool) {
		for _, s := range objects {
			if !yield(&s.config) {
				return
			}
		}
	}
	return section[K, T]{name: name, key: key, get: get, all: all}
}

// pick returns copies of the named objects. It adds a fault for each that does not exist.
func (s section[K, T]) pick(keys []K, faults *config.Faults) (picked []T) {
	for _, key := range keys {
		if _, c := s.get(key); c != nil {
			picked = append(picked, *c)
		} else {
			*faults = append(*faults, s.notFound(key))
		}
	}
	return picked
}

func (s section[K, T]) notFound(key K) config.Fault {
	return config.Fault{Section: s.name, Name: fmt.Sprint(key), Kind: config.NotFound, Message: "does not exist"}
}

// recordID returns the ID of an object's record, or a new ID if the object is new.
func (s section[K, T]) recordID(p *PE, c *T) record.ID {
	if id, old := s.get(s.key(c)); old != nil {
		return id
	}
	return p.engine.NewID()
}

func byName[T config.Object](all iter.Seq[*T]) []*T {
	return slices.SortedFunc(all, func(a, b *T) int {
		_, x := (*a).Key()
		_, y := (*b).Key()
		return strings.Compare(x, y)
	})
}
