package report

import (
	"net/netip"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
)

// Peer is a peer's provisioning and live state.
type Peer struct {
	Address pw.RouterID `json:"address"`
	Condition
	Watch
	Config     config.Peer   `json:"config"` // without the passwords
	Session    Session       `json:"session"`
	BFD        string        `json:"bfd,omitzero"`         // the BFD session's state
	BFDReason  string        `json:"bfd_reason,omitzero"`  // why that is not up
	Echo       string        `json:"echo,omitzero"`        // off, waiting, up or down
	EchoReason string        `json:"echo_reason,omitzero"` // why that is not up
	Tunnel     Tunnel        `json:"tunnel"`
	Helping    bool          `json:"helping,omitzero"` // it is restarting, and we keep its stale bindings (RFC 3478)
	Segments   int           `json:"segments"`
	Retained   int           `json:"retained"` // its Mappings that nothing uses yet
	Reserved   pw.Bandwidth  `json:"reserved"`
	Free       *pw.Bandwidth `json:"free"` // null if unlimited

	// The two ends of the BFD session.
	BFDLocalAddress pw.RouterID `json:"bfd_local_address,omitzero"`
	BFDAddress      pw.RouterID `json:"bfd_address,omitzero"`

	// Unused is its Mappings that we have refused or cannot match. It is set only when one peer is asked for.
	Unused []UnusedMapping `json:"unused_mappings,omitempty"`
}

// Session is the LDP session with a peer.
type Session struct {
	State        string          `json:"state"`         // RFC 5036 §2.5.4, in lower case
	Role         string          `json:"role,omitzero"` // active or passive
	Since        time.Time       `json:"since,omitzero"`
	KeepAlive    config.Duration `json:"keepalive,omitzero"`
	MD5          bool            `json:"md5"`
	Capabilities []string        `json:"capabilities,omitempty"`
	Addresses    []netip.Addr    `json:"addresses,omitempty"`
	Sent         uint64          `json:"messages_sent"`
	Received     uint64          `json:"messages_received"`
	Flaps        uint64          `json:"flaps"`
	Refusals     uint64          `json:"refusals"` // Hellos and connections that were refused
	LastError    string          `json:"last_error,omitzero"`

	LocalAddress  pw.RouterID     `json:"local_address,omitzero"`  // our transport address
	HelloInterval config.Duration `json:"hello_interval,omitzero"` // between our Hellos, once the session is up
	Announced     []netip.Addr    `json:"announced,omitempty"`     // the addresses that we have announced

	// These are known while there is a Hello adjacency.
	TransportAddress pw.RouterID     `json:"transport_address,omitzero"` // the peer's
	HelloSource      pw.RouterID     `json:"hello_source,omitzero"`
	HelloHold        config.Duration `json:"hello_hold,omitzero"` // the lower of the two proposals
}

// Tunnel is how frames reach a peer.
type Tunnel struct {
	Interface string     `json:"interface,omitzero"`
	NextHop   netip.Addr `json:"next_hop,omitzero"`
	Labels    []pw.Label `json:"labels,omitempty"`
	MTU       int        `json:"mtu,omitzero"`
	Fault     string     `json:"fault,omitzero"`
}
