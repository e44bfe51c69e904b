package cluster

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"
)

// Topic is a kind of data that a member shares with the others. The caller numbers its topics from 0.
type Topic uint8

// The limits of [Cluster.Share].
const (
	MaxTopics = 2
	MaxShared = 4 << 20 // bytes of one topic
)

// revision is a hash of shared data, or zero for none. A member's Hellos announce it, and the others then fetch the data.
type revision uint32

func revisionOf(data []byte) revision {
	if len(data) == 0 {
		return 0
	}
	sum := sha256.Sum256(data)
	return max(revision(binary.BigEndian.Uint32(sum[:])), 1)
}

// shared holds what each member has shared, this one included. It is not stored.
type shared struct {
	self raft.ServerID

	mu     sync.Mutex
	copies map[sharedKey]sharedCopy
}

type sharedKey struct {
	member raft.ServerID
	topic  Topic
}

type sharedCopy struct {
	data     []byte
	revision revision
	fetching bool
}

// Share replaces what this member tells the others on a topic. They find it in [Cluster.Reports],
// also after this member has died. It needs no quorum and no disk.
func (c *Cluster) Share(topic Topic, data []byte) error {
	if topic >= MaxTopics || len(data) > MaxShared {
		return fmt.Errorf("%d bytes on topic %d are over the limits of %d bytes and %d topics", len(data), topic, MaxShared, MaxTopics)
	}
	key := sharedKey{c.self.id, topic}
	if bytes.Equal(c.shared.get(key).data, data) {
		return nil
	}
	c.shared.put(key, bytes.Clone(data))
	c.helloDue.signal()
	return nil
}

func (s *shared) get(key sharedKey) sharedCopy {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.copies[key]
}

func (s *shared) put(key sharedKey, data []byte) {
	latest := sharedCopy{data: data, revision: revisionOf(data)}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.copies[key] = latest
}

func (s *shared) of(member raft.ServerID) (data [MaxTopics][]byte) {
	for topic := range Topic(MaxTopics) {
		data[topic] = s.get(sharedKey{member, topic}).data
	}
	return data
}

func (s *shared) revisions() (own [MaxTopics]revision) {
	for topic := range Topic(MaxTopics) {
		own[topic] = s.get(sharedKey{s.self, topic}).revision
	}
	return own
}

// startFetch reports whether the caller should fetch a revision. It then calls put or failFetch.
func (s *shared) startFetch(key sharedKey, announced revision) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	held := s.copies[key]
	if held.fetching || held.revision == announced {
		return false
	}
	held.fetching = true
	s.copies[key] = held
	return true
}

func (s *shared) failFetch(key sharedKey) {
	s.mu.Lock()
	defer s.mu.Unlock()
	held := s.copies[key]
	held.fetching = false
	s.copies[key] = held
}

func (s *shared) keepOnly(others []endpoint) {
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.copies, func(key sharedKey, _ sharedCopy) bool {
		return key.member != s.self && !slices.ContainsFunc(others, func(p endpoint) bool { return p.id == key.member })
	})
}

// fetchShared starts to fetch whatever a member announces and this one lacks.
func (c *Cluster) fetchShared(p endpoint, announced [MaxTopics]revision) {
	for topic := range Topic(MaxTopics) {
		key := sharedKey{p.id, topic}
		started := c.shared.startFetch(key, announced[topic])
		if !started {
			continue
		}
		c.workers.Go(func() {
			data, err := c.fetch(p, topic)
			if err != nil {
				c.shared.failFetch(key) // The member's next Hello starts another try.
				return
			}
			c.shared.put(key, data)
		})
	}
}

// fetch sends topic:8, and reads length:32 and the data.
func (c *Cluster) fetch(p endpoint, topic Topic) ([]byte, error) {
	conn, err := c.network.dial(c.ctx, forShared, p.address, p.id)
	if err != nil {
		return nil, err
	}
	defer func() { _ = conn.Close() }()
	if err := conn.SetDeadline(time.Now().Add(handshakeTimeout)); err != nil {
		return nil, err
	}
	if err := binary.Write(conn, binary.BigEndian, topic); err != nil {
		return nil, err
	}
	var length uint32
	if err := binary.Read(conn, binary.BigEndian, &length); err != nil {
		return nil, err
	}
	if length > MaxShared {
		return nil, fmt.Errorf("%d bytes are over the limit of %d", length, MaxShared)
	}
	data := make([]byte, length)
	_, err = io.ReadFull(conn, data)
	return data, err
}

// serveShared answers the other members' fetches.
func (c *Cluster) serveShared() {
	for {
		conn, err := c.network.listeners[forShared].Accept()
		if err != nil {
			return
		}
		c.workers.Go(func() {
			if err := errors.Join(c.answerFetch(conn), conn.Close()); err != nil {
				c.log.Debug("cannot answer a member", "error", err)
			}
		})
	}
}

func (c *Cluster) answerFetch(conn net.Conn) error {
	if err := conn.SetDeadline(time.Now().Add(handshakeTimeout)); err != nil {
		return err
	}
	var topic Topic
	if err := binary.Read(conn, binary.BigEndian, &topic); err != nil {
		return err
	}
	data := c.shared.get(sharedKey{c.self.id, topic}).data
	_, err := conn.Write(append(binary.BigEndian.AppendUint32(nil, uint32(len(data))), data...))
	return err
}
