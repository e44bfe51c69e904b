package cluster

import (
	"crypto/tls"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"sync"

	"github.com/hashicorp/raft"
)

// handshake is what each end of a connection sends first, after TLS, as length:16
// and JSON. Each end checks the other's, so both can report a mismatch.
type handshake struct {
	RouterID netip.Addr    `json:"router_id"`
	Cluster  string        `json:"cluster"`
	Member   raft.ServerID `json:"member"`

	// Format and RecordFormat are what the other end must read. The first release
	// knows only Format, and accepts only 1. It sends neither RecordFormat nor Reads.
	Format       Format  `json:"format"`
	RecordFormat Format  `json:"record_format,omitzero"`
	Reads        formats `json:"reads,omitzero"`

	// From a member that has no cluster yet.
	Founders []netip.AddrPort `json:"founders,omitempty"`
	Witness  bool             `json:"witness,omitzero"`

	// From the end that dials.
	Purpose purpose       `json:"purpose,omitzero"`
	To      raft.ServerID `json:"to,omitzero"`

	// From the end that accepts, to a member that was removed while it was away.
	Removed bool `json:"removed,omitzero"`
}

func (h handshake) reads() formats { return highest(h.Reads, firstRelease) }

func (h *handshake) setRequired(f formats) {
	h.Format = f.Cluster
	h.RecordFormat = f.Records
}

func (h handshake) requires() formats {
	return highest(formats{Cluster: h.Format, Records: h.RecordFormat}, firstRelease)
}

// errRefused marks a mismatch that trying again will not fix.
var errRefused = errors.New("refused")

// notJoinedError holds the handshake of a member that has no cluster either.
type notJoinedError struct{ handshake }

func (notJoinedError) Error() string { return "it has not joined a cluster yet" }

var errOtherSecret = fmt.Errorf("%w: its cluster secret is not this member's", errRefused)

var errRemoved = errors.New("this member was removed from the cluster: empty its data directory to join again")

// handshaker does the handshake on both ends of a connection. It holds the
// member's identity, because a joining member learns its cluster ID there.
type handshaker struct {
	dir       *dataDir
	isRemoved func(raft.ServerID) bool
	reads     formats
	required  func() formats
	announced *announcements
	founders  []netip.AddrPort
	witness   bool
	// joinsCallers says that the member has nobody to call, so it joins a cluster that calls it.
	joinsCallers bool

	mu sync.Mutex
	id identity
}

func (g *handshaker) own() handshake {
	required := g.required()
	id := g.identity()
	own := handshake{
		RouterID: id.RouterID, Cluster: id.Cluster, Member: id.Member,
		Format: required.Cluster, RecordFormat: required.Records, Reads: g.reads,
	}
	if id.Cluster == "" {
		own.Founders = g.founders
		own.Witness = g.witness
	}
	return own
}

func (g *handshaker) identity() identity {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.id
}

// joinCluster makes a joining member part of the first cluster that it reaches or forms.
func (g *handshaker) joinCluster(cluster string, how origin) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.id.Cluster != "" {
		return nil
	}
	id := g.id
	id.Cluster = cluster
	id.Origin = how
	if err := g.dir.writeIdentity(id); err != nil {
		return err
	}
	g.id = id
	return nil
}

// check returns why this end, which sent h, must not work with the other, or nil.
func (h handshake) check(other handshake) error {
	switch {
	case other.RouterID != h.RouterID:
		return fmt.Errorf("%w: its router ID is %s and this member's is %s", errRefused, other.RouterID, h.RouterID)
	case h.Cluster == "" || other.Cluster == "":
		return notJoinedError{other}
	case other.Cluster != h.Cluster:
		return fmt.Errorf("%w: it belongs to a cluster that was formed or recovered apart from this member's; a member can join one only with an empty data directory", errRefused)
	case h.Removed || other.Removed:
		return fmt.Errorf("%w: %w", errRefused, errRemoved)
	case h.To != "" && h.To != other.Member, other.To != "" && other.To != h.Member:
		return errors.New("another member has that address now")
	case !other.reads().covers(h.requires()):
		return errOtherTooOld(other.reads(), h.requires())
	case !h.reads().covers(other.requires()):
		return fmt.Errorf("%w: the cluster uses %v, and this member reads up to %v: upgrade this member", errRefused, other.requires(), h.reads())
	}
	return nil
}

// initiate does the handshake of the end that dials.
func (g *handshaker) initiate(conn io.ReadWriter, p purpose, id raft.ServerID) error {
	own := g.own()
	own.Purpose, own.To = p, id
	if err := writeHandshake(conn, own); err != nil {
		if _, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
			return errOtherSecret
		}
		return err
	}
	other, err := g.receive(conn)
	if err != nil {
		return err
	}
	// The formats may have been raised while the handshake was under way.
	own.setRequired(g.required())
	if own.Cluster == "" && p == forProbe {
		own.Cluster = other.Cluster
		if own.check(other) == nil {
			return g.joinCluster(other.Cluster, joined)
		}
	}
	return own.check(other)
}

// respond does the handshake of the end that accepts.
func (g *handshaker) respond(conn io.ReadWriter) (purpose, error) {
	other, err := g.receive(conn)
	if err != nil {
		return "", err
	}
	// The caller's cluster is this PE already. The first release sends no Hello that would show it.
	if g.joinsCallers && other.Cluster != "" && other.RouterID == g.identity().RouterID {
		if err := g.joinCluster(other.Cluster, joined); err != nil {
			return "", err
		}
	}
	own := g.own()
	// A removed member keeps its Raft connections: a leader that removes itself needs them to commit that.
	own.Removed = other.Purpose != forRaft && g.isRemoved(other.Member)
	return other.Purpose, errors.Join(writeHandshake(conn, own), own.check(other))
}

// receive reads the other end's handshake, and records the formats that it announces.
// The caller must look up the required formats after this. A concurrent raise is
// then caught either by the handshake or by Cluster.checkReader.
func (g *handshaker) receive(conn io.Reader) (handshake, error) {
	other, err := readHandshake(conn)
	if err != nil {
		return other, err
	}
	if other.Cluster == g.own().Cluster {
		g.announced.set(other.Member, other.reads())
	}
	return other, nil
}

func writeHandshake(w io.Writer, g handshake) error {
	b, err := json.Marshal(g)
	if err == nil {
		_, err = w.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(b))), b...))
	}
	return err
}

func readHandshake(r io.Reader) (g handshake, err error) {
	var size uint16
	if err := binary.Read(r, binary.BigEndian, &size); err != nil {
		return g, err
	}
	b := make([]byte, size)
	if _, err := io.ReadFull(r, b); err != nil {
		return g, err
	}
	err = json.Unmarshal(b, &g)
	return g, err
}
