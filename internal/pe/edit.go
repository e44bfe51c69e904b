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

// maxFaults bounds the answer to an edit that is wrong throughout.
const maxFaults = 1000

// object is something provisioned that can be compared with another of its kind.
type object[T any] interface {
	config.Object
	Equal(T) bool
}

// section is one kind of provisioned object, by its key.
type section[K comparable, T object[T]] struct {
	name string
	key  func(*T) K
	get  func(K) (record.ID, *T)
	all  iter.Seq[*T]
}

// plan is what an edit does to one section.
type plan[K comparable, T any] struct {
	put     []*T
	deleted []K
}

// editor checks an edit whole before any of it is made.
type editor struct {
	*PE
	edit     *config.Edit
	faults   config.Faults
	replaced map[any]bool // the stored objects that are changed or deleted, by pointer
}

func (e *editor) fail(o config.Object, kind config.FaultKind, key, format string, args ...any) {
	if len(e.faults) < maxFaults {
		section, name := o.Key()
		e.faults = append(e.faults, config.Fault{Section: section, Name: name, Kind: kind, Key: key, Message: fmt.Sprintf(format, args...)})
	}
}

func notFound[K any](section string, key K) config.Fault {
	return config.Fault{Section: section, Name: fmt.Sprint(key), Kind: config.NotFound, Message: "does not exist"}
}

func (s section[K, T]) plan(e *editor, put []T, deleted []K, before, after *[]T) (p plan[K, T]) {
	named := make(map[K]bool, len(put))
	if len(put) > 0 {
		p.put, *after = make([]*T, 0, len(put)), make([]T, 0, len(put))
	}
	for i := range put {
		next := put[i]
		key := s.key(&next)
		switch _, old := s.get(key); {
		case named[key]:
			e.fail(next, config.Conflict, "", "is given twice")
		case old != nil && e.edit.Create:
			e.fail(next, config.Conflict, "", "exists already: change it with 'set', or delete it first")
		case old == nil || !next.Equal(*old):
			if p.put, *after = append(p.put, &next), append(*after, next); old != nil {
				e.replaced[old], *before = true, append(*before, *old)
			}
		}
		named[key] = true
	}
	remove := func(old *T) {
		if key := s.key(old); !named[key] {
			named[key], e.replaced[old] = true, true
			p.deleted, *before = append(p.deleted, key), append(*before, *old)
		}
	}
	for _, key := range deleted {
		if _, old := s.get(key); old != nil {
			remove(old)
		} else if len(e.faults) < maxFaults {
			e.faults = append(e.faults, notFound(s.name, key))
		}
	}
	if e.edit.Prune {
		for _, old := range byName(s.all) {
			remove(old)
		}
	}
	return p
}

// pick returns copies of the named objects.
func (s section[K, T]) pick(keys []K, faults *config.Faults) (picked []T) {
	for _, key := range keys {
		if _, c := s.get(key); c != nil {
			picked = append(picked, *c)
		} else {
			*faults = append(*faults, notFound(s.name, key))
		}
	}
	return picked
}

func byName[T config.Object](all iter.Seq[*T]) []*T {
	return slices.SortedFunc(all, func(a, b *T) int {
		_, x := (*a).Key()
		_, y := (*b).Key()
		return strings.Compare(x, y)
	})
}

func storedSection[K comparable, T object[T]](name string, m map[K]*stored[T], key func(*T) K) section[K, T] {
	get := func(k K) (record.ID, *T) {
		if s := m[k]; s != nil {
			return s.id, &s.config
		}
		return 0, nil
	}
	return section[K, T]{name, key, get, func(yield func(*T) bool) {
		for _, s := range m {
			if !yield(&s.config) {
				return
			}
		}
	}}
}

func (p *PE) peerSection() section[pw.RouterID, config.Peer] {
	return storedSection(config.PeersSection, p.peers, func(c *config.Peer) pw.RouterID { return c.Address })
}

func (p *PE) routeSection() section[pw.Prefix, config.Route] {
	return storedSection(config.RoutesSection, p.routes, func(c *config.Route) pw.Prefix { return c.To })
}

func (p *PE) pseudowireSection() section[string, config.Pseudowire] {
	return section[string, config.Pseudowire]{
		config.PseudowiresSection, func(c *config.Pseudowire) string { return c.Name }, p.UPE.Get, p.UPE.Provisioned(),
	}
}

func (p *PE) switchSection() section[string, config.Switch] {
	return section[string, config.Switch]{
		config.SwitchesSection, func(c *config.Switch) string { return c.Name }, p.SPE.Get, p.SPE.Provisioned(),
	}
}

// Edit changes the provisioning, whole or not at all. Each object must be valid in itself.
func (p *PE) Edit(edit config.Edit) (diff config.Diff, err error) {
	e := editor{PE: p, edit: &edit, replaced: map[any]bool{}}
	put, deleted := &edit.Put, &edit.Delete
	peers := p.peerSection().plan(&e, e.withPasswords(put.Peers), deleted.Peers, &diff.Old.Peers, &diff.New.Peers)
	routes := p.routeSection().plan(&e, put.Routes, deleted.Routes, &diff.Old.Routes, &diff.New.Routes)
	pseudowires := p.pseudowireSection().plan(&e, put.Pseudowires, deleted.Pseudowires, &diff.Old.Pseudowires, &diff.New.Pseudowires)
	switches := p.switchSection().plan(&e, put.Switches, deleted.Switches, &diff.Old.Switches, &diff.New.Switches)
	e.check(peers.put, routes.put, pseudowires.put, switches.put)
	if len(e.faults) > 0 {
		return config.Diff{}, e.faults
	}
	if edit.DryRun {
		return diff, nil
	}
	p.applyRouting(peers, routes)
	p.applyCircuits(pseudowires, switches)
	if len(pseudowires.put)+len(pseudowires.deleted)+len(switches.put)+len(switches.deleted)+len(routes.put)+len(routes.deleted) > 0 {
		p.OfferRetained()
	}
	return diff, nil
}

// withPasswords keeps the stored password of a peer whose password file is named again, as an export does.
func (e *editor) withPasswords(peers []config.Peer) []config.Peer {
	peers = slices.Clone(peers)
	for i := range peers {
		switch c, old := &peers[i], e.peers[peers[i].Address]; {
		case c.PasswordFile == "" || c.Password != "":
		case old != nil && old.config.PasswordFile == c.PasswordFile:
			c.Password = old.config.Password
		default:
			e.fail(c, config.Invalid, "password-file", "no password was read from %s", c.PasswordFile)
		}
	}
	return peers
}

// idFor returns the record ID of an object that is put.
func (s section[K, T]) idFor(p *PE, c *T) record.ID {
	if id, old := s.get(s.key(c)); old != nil {
		return id
	}
	return p.NewID()
}

func (p *PE) applyRouting(peers plan[pw.RouterID, config.Peer], routes plan[pw.Prefix, config.Route]) {
	for _, to := range routes.deleted {
		p.Write(record.Routes, p.routes[to].id, nil)
		delete(p.routes, to)
	}
	for _, c := range routes.put {
		p.routes[c.To] = &stored[config.Route]{p.routeSection().idFor(p, c), *c}
		p.write(record.Routes, p.routes[c.To].id, c)
	}
	if len(routes.put)+len(routes.deleted) > 0 {
		p.setRoutes()
		p.rerouted()
	}
	for _, address := range peers.deleted {
		p.Write(record.Peers, p.peers[address].id, nil)
		p.Write(record.PeerAddresses, p.peers[address].id, nil)
		delete(p.peers, address)
		p.RemovePeer(address)
	}
	for _, c := range peers.put {
		p.peers[c.Address] = &stored[config.Peer]{p.peerSection().idFor(p, c), *c}
		p.write(record.Peers, p.peers[c.Address].id, c)
		p.SetPeer(*c)
	}
	if len(peers.put)+len(peers.deleted) > 0 {
		p.UPE.PeersChanged()
		p.rerouted()
	}
}

func (p *PE) setRoutes() { p.Routes.SetRoutes(p.RouteList()) }

// applyCircuits frees all that is given up before anything is taken, so that two may trade places.
func (p *PE) applyCircuits(pseudowires plan[string, config.Pseudowire], switches plan[string, config.Switch]) {
	for _, name := range pseudowires.deleted {
		id, _ := p.UPE.Get(name)
		p.Write(record.Pseudowires, id, nil)
		p.UPE.Delete(name)
	}
	for _, name := range switches.deleted {
		id, _ := p.SPE.Get(name)
		p.Write(record.Switches, id, nil)
		p.SPE.Delete(name)
	}
	for _, c := range pseudowires.put {
		p.UPE.Vacate(c)
	}
	for _, c := range switches.put {
		p.SPE.Vacate(c)
	}
	p.Expect(len(pseudowires.put) + len(switches.put))
	pseudowireSection, switchSection := p.pseudowireSection(), p.switchSection()
	for _, c := range pseudowires.put {
		id := pseudowireSection.idFor(p, c)
		p.write(record.Pseudowires, id, c)
		p.UPE.Put(id, c)
	}
	for _, c := range switches.put {
		id := switchSection.idFor(p, c)
		p.write(record.Switches, id, c)
		p.SPE.Put(id, c)
	}
}

// Update changes the named objects as one edit. change must replace a list, not write into it.
func (p *PE) Update(names config.Names, change func(*config.Document) error) (config.Diff, error) {
	var faults config.Faults
	doc := config.Document{
		Peers: p.peerSection().pick(names.Peers, &faults), Routes: p.routeSection().pick(names.Routes, &faults),
		Pseudowires: p.pseudowireSection().pick(names.Pseudowires, &faults), Switches: p.switchSection().pick(names.Switches, &faults),
	}
	if len(faults) > 0 {
		return config.Diff{}, faults
	}
	if err := change(&doc); err != nil {
		return config.Diff{}, err
	}
	return p.Edit(config.Edit{Put: doc})
}
