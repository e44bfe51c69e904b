package cluster

import (
	"bytes"
	"fmt"

	"github.com/hashicorp/memberlist"
)

// MaxNote is the most bytes of gossip metadata that a member may have.
const MaxNote = memberlist.MetaMaxSize

// Note is a member's gossip metadata: bytes of the caller's choosing, which are not stored.
type Note struct {
	Text  []byte // must not be changed
	Alive bool
	Name  string // the member's
}

// SetNote replaces this member's gossip metadata.
func (c *Cluster) SetNote(text []byte) error {
	if len(text) > MaxNote {
		return fmt.Errorf("gossip metadata of %d bytes is over the limit of %d", len(text), MaxNote)
	}
	c.gossip.mu.Lock()
	c.gossip.ownMetadata = bytes.Clone(text)
	known := bytes.Equal(c.gossip.metadata[c.self.id], text)
	c.gossip.mu.Unlock()
	if list := c.memberlist.Load(); list != nil && !known {
		_ = list.UpdateNode(1) // an error means only that the broadcast has not finished yet
	}
	return nil
}

// Notes returns the gossip metadata of the other members, dead ones included.
func (c *Cluster) Notes() (notes []Note) {
	for _, s := range c.servers() {
		alive := c.gossip.isAlive(c.gossip.locate(endpointOf(s)))
		c.gossip.mu.Lock()
		if text := c.gossip.metadata[s.ID]; s.ID != c.self.id && len(text) > 0 {
			notes = append(notes, Note{Text: text, Alive: alive, Name: endpointOf(s).name})
		}
		c.gossip.mu.Unlock()
	}
	return notes
}

// NodeMeta is the one method of memberlist.Delegate that has work to do.
func (g *gossip) NodeMeta(int) []byte {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.ownMetadata
}

func (*gossip) NotifyMsg([]byte)                {}
func (*gossip) GetBroadcasts(_, _ int) [][]byte { return nil }
func (*gossip) LocalState(bool) []byte          { return nil }
func (*gossip) MergeRemoteState([]byte, bool)   {}
