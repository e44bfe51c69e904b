package node

import (
	"bytes"
	"context"
	"encoding/json"
	"sync"

	"github.com/mspw/mspw/cluster"
	"github.com/mspw/mspw/internal/fitness"
	"github.com/mspw/mspw/internal/report"
)

// The topics on which members share data.
const (
	profileTopic cluster.Topic = iota
	macTopic
)

// maxNamed is how many of a member's failed tunnels, and of its failed ports, a report names.
const maxNamed = 10

// profile is what a member tells the others of itself, as JSON.
type profile struct {
	Version       string               `json:"version"`
	Settings      *report.Settings     `json:"settings,omitzero"` // A witness has none.
	WithoutQuorum report.WithoutQuorum `json:"without_quorum,omitzero"`
	KeyFileFault  string               `json:"key_file_fault,omitzero"`
	Leading       bool                 `json:"leading,omitzero"`
	Machine       *fitness.Machine     `json:"machine,omitzero"` // It is nil until the member's kernel matches the records.
}

// member is all that another member, or this one, has said of itself.
type member struct {
	cluster.Report
	profile
}

// profiles keeps the members' profiles decoded.
type profiles struct {
	mu     sync.Mutex
	byName map[string]member
}

// members returns each member that has sent a Hello, by name. The caller must not change the map.
func (n *node) members() map[string]member {
	n.profiles.mu.Lock()
	defer n.profiles.mu.Unlock()
	members := map[string]member{}
	for name, r := range n.cluster.Reports() {
		known := n.profiles.byName[name]
		if !bytes.Equal(known.Shared[profileTopic], r.Shared[profileTopic]) {
			known.profile = decodeProfile(r.Shared[profileTopic])
		}
		members[name] = member{Report: r, profile: known.profile}
	}
	n.profiles.byName = members
	return members
}

// decodeProfile returns the zero profile for one that it cannot read, which makes its member no successor.
func decodeProfile(data []byte) (p profile) {
	if err := json.Unmarshal(data, &p); err != nil {
		return profile{}
	}
	return p
}

func (n *node) shareProfile(p profile) {
	p.Version = n.Version
	if !n.Witness {
		p.Settings = n.ownSettings()
		p.WithoutQuorum = n.WithoutQuorum
	}
	data, err := json.Marshal(p)
	if err == nil {
		err = n.cluster.Share(profileTopic, data)
	}
	if err != nil {
		n.Log.Error("cannot inform the other members", "error", err)
	}
}

// Members implements api.Backend.
func (n *node) Members(context.Context) ([]report.Member, error) { return n.memberReports(), nil }

func (n *node) memberReports() []report.Member {
	known := n.members()
	reports := []report.Member{}
	for _, m := range n.cluster.Members() {
		said := known[m.Name]
		r := report.Member{
			Name: m.Name, Address: m.Address, Voter: m.Voter, Leader: m.Leader, Alive: m.Alive,
			Version: said.Version, Witness: said.Witness, Stopped: said.Leaving,
			Settings: said.Settings, WithoutQuorum: said.WithoutQuorum,
			SecondPath: said.SecondPath, Secrets: said.Secrets, KeyFileFault: said.KeyFileFault,
		}
		if said.Heard && said.Machine != nil {
			r.Fitness = fitnessReport(said.Machine)
		}
		reports = append(reports, r)
	}
	return reports
}

func fitnessReport(m *fitness.Machine) *report.Fitness {
	peers, ports := m.UnreachedPeers, m.FailedPorts
	return &report.Fitness{
		Tunnels:        report.Count{Total: m.Tunnels, Up: m.Tunnels - len(peers)},
		Ports:          report.Count{Total: m.Ports, Up: m.Ports - len(ports)},
		UnreachedPeers: peers[:min(len(peers), maxNamed)],
		FailedPorts:    ports[:min(len(ports), maxNamed)],
	}
}
