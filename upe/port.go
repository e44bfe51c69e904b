package upe

import (
	"cmp"
	"iter"
	"slices"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/segment"
)

// port is an interface that has attachment circuits. Their pseudowires share a Group ID (RFC 8077 §6.1).
type port struct {
	pw.Port
	group       pw.GroupID
	pseudowires []*pseudowire
}

// SetInterfaces gives the state of every interface.
func (u *UPE) SetInterfaces(interfaces map[string]pw.Port) {
	u.interfaces = interfaces
	var changed []*port
	for name, p := range u.ports {
		if state := u.interfaceState(name); state != p.Port {
			p.Port = state
			changed = append(changed, p)
		}
	}
	slices.SortFunc(changed, func(a, b *port) int { return cmp.Compare(a.group, b.group) })
	for _, p := range changed {
		owners := make([]*segment.Owner, len(p.pseudowires))
		for i, w := range p.pseudowires {
			owners[i] = &w.Owner
		}
		u.table.RunGroup(owners)
	}
}

// Interface returns an interface's state, and whether it exists.
func (u *UPE) Interface(name string) (pw.Port, bool) {
	state, exists := u.interfaces[name]
	return state, exists
}

func (u *UPE) interfaceState(name string) pw.Port {
	if state, exists := u.interfaces[name]; exists {
		return state
	}
	return pw.Port{Fault: "there is no interface " + name}
}

// OnInterface yields the pseudowires whose attachment circuits are on an interface.
func (u *UPE) OnInterface(name string) iter.Seq[*config.Pseudowire] {
	return func(yield func(*config.Pseudowire) bool) {
		p := u.ports[name]
		if p == nil {
			return
		}
		for _, w := range p.pseudowires {
			if !yield(w.config) {
				return
			}
		}
	}
}

// joinPort adds a pseudowire to its interface's port. A new port takes the Group ID that the pseudowire has stored, if any.
func (u *UPE) joinPort(w *pseudowire) {
	name := w.config.Interface
	p := u.ports[name]
	if p == nil {
		p = &port{Port: u.interfaceState(name), group: w.group}
		if p.group == 0 {
			p.group = pw.GroupID(u.table.Engine.NewID()%0xFFFFFFFF + 1)
		}
		u.ports[name] = p
	}
	p.pseudowires = append(p.pseudowires, w)
	w.port = p
	w.group = p.group
}

func (u *UPE) leavePort(w *pseudowire) {
	p := w.port
	i := slices.Index(p.pseudowires, w)
	p.pseudowires = slices.Delete(p.pseudowires, i, i+1)
	if len(p.pseudowires) == 0 {
		delete(u.ports, w.config.Interface)
	}
	w.port = nil
	w.group = 0
}
