package pe

import (
	"encoding/json"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/record"
)

// carryOut makes an edit that has been checked.
func (e *editor) carryOut() {
	e.changeRoutes()
	e.changePeers()
	// All that is given up is freed before anything is taken, so that two objects may trade places.
	e.vacateCircuits()
	e.putCircuits()
	if !e.routes.empty() || !e.pseudowires.empty() || !e.switches.empty() {
		e.pe.table.OfferRetained()
	}
}

func (e *editor) changeRoutes() {
	p := e.pe
	if e.routes.empty() {
		return
	}
	for _, to := range e.routes.deleted {
		p.deleteRecord(record.Routes, p.routes[to].id)
		delete(p.routes, to)
	}
	for _, c := range e.routes.put {
		id := p.routeSection().recordID(p, c)
		p.routes[c.To] = &stored[config.Route]{id, *c}
		p.writeJSON(record.Routes, id, c)
	}
	p.table.Routes.SetRoutes(p.Routes())
	p.retryFailed()
}

func (e *editor) changePeers() {
	p := e.pe
	if e.peers.empty() {
		return
	}
	for _, address := range e.peers.deleted {
		id := p.peers[address].id
		p.deleteRecord(record.Peers, id)
		p.deleteRecord(record.PeerAddresses, id)
		delete(p.peers, address)
		p.table.RemovePeer(address)
	}
	for _, c := range e.peers.put {
		id := p.peerSection().recordID(p, c)
		p.peers[c.Address] = &stored[config.Peer]{id, *c}
		p.writeJSON(record.Peers, id, c)
		p.table.SetPeer(*c)
	}
	p.upe.PeersChanged()
	p.retryFailed()
}

// vacateCircuits deletes pseudowires and switches, and frees what the changed ones give up.
func (e *editor) vacateCircuits() {
	p := e.pe
	for _, name := range e.pseudowires.deleted {
		id, _ := p.upe.Get(name)
		p.deleteRecord(record.Pseudowires, id)
		p.upe.Delete(name)
	}
	for _, name := range e.switches.deleted {
		id, _ := p.spe.Get(name)
		p.deleteRecord(record.Switches, id)
		p.spe.Delete(name)
	}
	for _, c := range e.pseudowires.put {
		p.upe.Vacate(c)
	}
	for _, c := range e.switches.put {
		p.spe.Vacate(c)
	}
}

func (e *editor) putCircuits() {
	p := e.pe
	p.engine.Expect(len(e.pseudowires.put) + len(e.switches.put))
	pseudowires, switches := p.pseudowireSection(), p.switchSection()
	for _, c := range e.pseudowires.put {
		id := pseudowires.recordID(p, c)
		p.writeJSON(record.Pseudowires, id, c)
		p.upe.Put(id, c)
	}
	for _, c := range e.switches.put {
		id := switches.recordID(p, c)
		p.writeJSON(record.Switches, id, c)
		p.spe.Put(id, c)
	}
}

func (p *PE) writeJSON(table record.Table, id record.ID, value any) {
	encoded, err := json.Marshal(value)
	if err != nil {
		panic(err) // Provisioning holds nothing that JSON cannot encode.
	}
	p.engine.Write(table, id, encoded)
}

func (p *PE) deleteRecord(table record.Table, id record.ID) { p.engine.Write(table, id, nil) }
