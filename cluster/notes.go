package cluster

import (
	"bytes"
	"fmt"

	"github.com/hashicorp/memberlist"
)

// MaxNote is the size of the largest note.
const MaxNote = memberlist.MetaMaxSize

// Note is what a member last said about its machine. Notes spread by gossip and are not stored.
type Note struct {
	Text  []byte // must not be changed
	Alive bool
}

// SetNote replaces this member's note.
func (c *Cluster) SetNote(text []byte) error {
	if len(text) > MaxNote {
		return fmt.Errorf("a note of %d bytes is longer than %d", len(text), MaxNote)
	}
	c.gossip.mu.Lock()
	c.gossip.own = bytes.Clone(text)
	known := bytes.Equal(c.gossip.notes[c.self.id], text)
	c.gossip.mu.Unlock()
	if list := c.list.Load(); list != nil && !known {
		_ = list.UpdateNode(1) // its error says only that the news is still on its way
	}
	return nil
}

// Notes returns the notes of the other members, dead ones included.
func (c *Cluster) Notes() (notes []Note) {
	for _, s := range c.servers() {
		alive := c.gossip.sees(c.gossip.locate(peerOf(s)))
		c.gossip.mu.Lock()
		if text := c.gossip.notes[s.ID]; s.ID != c.self.id && len(text) > 0 {
			notes = append(notes, Note{text, alive})
		}
		c.gossip.mu.Unlock()
	}
	return notes
}

// NodeMeta is the one method of memberlist.Delegate that has work to do.
func (g *gossip) NodeMeta(int) []byte {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.own
}

func (*gossip) NotifyMsg([]byte)                {}
func (*gossip) GetBroadcasts(_, _ int) [][]byte { return nil }
func (*gossip) LocalState(bool) []byte          { return nil }
func (*gossip) MergeRemoteState([]byte, bool)   {}
