package ldptest

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/mspw/mspw/internal/ldp"
	"github.com/mspw/mspw/internal/pw"
)

// Conn is a connection to the remote. Nothing is read unless the script
// reads it. One goroutine may read while any number send.
type Conn struct {
	// Remote is the remote's Initialization, after the handshake.
	Remote ldp.Initialization

	peer    *Peer
	conn    net.Conn
	reader  *ldp.Reader
	decoder ldp.Decoder
	pending []pw.Message

	close      context.CancelFunc
	mute       context.CancelFunc
	keepAlives context.Context // periodic KeepAlives are sent until Mute or Close cancels it

	mu     sync.Mutex
	writer ldp.Writer
	spare  []byte
}

func newConn(p *Peer, conn net.Conn) *Conn {
	c := &Conn{peer: p, conn: conn, reader: ldp.NewReader(conn), writer: ldp.Writer{Sender: p.config.RouterID, MaxPDU: p.config.MaxPDU}}
	open, cancel := context.WithCancel(p.stopped)
	c.close = cancel
	c.keepAlives, c.mute = context.WithCancel(open)
	p.running.Go(func() {
		<-open.Done()
		_ = conn.Close()
	})
	return c
}

// Handshake exchanges Initializations and the first KeepAlives, and starts the periodic ones.
func (c *Conn) Handshake() error {
	config := &c.peer.config
	initialize := func(w *ldp.Writer) {
		w.Initialization(ldp.Initialization{
			KeepAlive: config.KeepAlive, MaxPDU: config.MaxPDU, Receiver: ldp.Identifier{LSR: config.Remote}, Capabilities: config.Capabilities,
		})
	}
	if c.peer.active() {
		if err := c.Write(initialize); err != nil {
			return err
		}
	}
	m, err := c.Expect(ldp.TypeInitialization)
	if err != nil {
		return err
	}
	c.Remote = m.Initialization
	c.reader.MaxPDU = cmp.Or(config.MaxPDU, ldp.MaxPDU)
	err = c.Write(func(w *ldp.Writer) {
		if !c.peer.active() {
			initialize(w)
		}
		w.KeepAlive()
	})
	if err != nil {
		return err
	}
	if _, err := c.Expect(ldp.TypeKeepAlive); err != nil {
		return err
	}
	c.peer.running.Go(func() {
		repeat(c.keepAlives, min(config.KeepAlive, c.Remote.KeepAlive)/4, func() { _ = c.Write(c.keepAlive) })
	})
	return nil
}

func (c *Conn) keepAlive(w *ldp.Writer) {
	if c.keepAlives.Err() == nil {
		w.KeepAlive()
	}
}

// Mute stops the periodic KeepAlives. No KeepAlive can follow anything that is written after the call.
func (c *Conn) Mute() { c.mute() }

// Write sends whatever f writes.
func (c *Conn) Write(f func(*ldp.Writer)) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	f(&c.writer)
	return c.flush()
}

func (c *Conn) flush() error {
	c.spare = c.writer.Take(c.spare)
	return c.write(c.spare)
}

func (c *Conn) write(b []byte) error {
	_ = c.conn.SetWriteDeadline(time.Now().Add(c.peer.config.Timeout))
	_, err := c.conn.Write(b)
	return err
}

// Send sends messages about pseudowires.
func (c *Conn) Send(messages ...pw.Message) error {
	return c.SendEach(len(messages), func(i int, m *pw.Message) { *m = messages[i] })
}

// SendEach sends n messages in full PDUs. fill is given the same message each time, so it need set only what changes.
func (c *Conn) SendEach(n int, fill func(i int, m *pw.Message)) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	var m pw.Message
	for i := range n {
		fill(i, &m)
		encoded := c.writer.Message(&m)
		if !encoded {
			return fmt.Errorf("message %d, a %s, cannot be encoded", i, m.Kind)
		}
		if c.writer.Len() >= 64<<10 {
			if err := c.flush(); err != nil {
				return err
			}
		}
	}
	return c.flush()
}

// SendRaw sends any bytes. Mute the connection before sending part of a PDU.
func (c *Conn) SendRaw(b []byte) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.write(b)
}

// Shutdown sends a Shutdown Notification.
func (c *Conn) Shutdown() error {
	return c.Write(func(w *ldp.Writer) { w.Notification(ldp.Status{Code: ldp.Shutdown, Fatal: true}) })
}

// Close closes the connection, with no Shutdown.
func (c *Conn) Close() {
	c.close()
	_ = c.conn.Close()
}

// Next returns the next message of any type, which is valid until the next read.
func (c *Conn) Next() (*ldp.Message, error) {
	c.startWaiting()
	return c.next()
}

// startWaiting sets one read deadline for a whole step of the script, so that the remote's KeepAlives cannot extend it.
func (c *Conn) startWaiting() { _ = c.conn.SetReadDeadline(time.Now().Add(c.peer.config.Timeout)) }

func (c *Conn) next() (*ldp.Message, error) {
	c.pending = nil
	f, err := c.reader.Next()
	if err != nil {
		return nil, err
	}
	m, fault := c.decoder.Decode(f)
	if fault != nil {
		return nil, fault
	}
	return m, nil
}

// Expect skips to the next message of a type. A fatal Notification on the way is an error.
func (c *Conn) Expect(t ldp.Type) (*ldp.Message, error) {
	c.startWaiting()
	m, err := c.skipTo(func(m *ldp.Message) bool { return m.Type == t })
	if err != nil {
		return nil, fmt.Errorf("wait for %s: %w", t, err)
	}
	return m, nil
}

func (c *Conn) skipTo(wanted func(*ldp.Message) bool) (*ldp.Message, error) {
	for {
		m, err := c.next()
		if err != nil || wanted(m) {
			return m, err
		}
		if m.Type == ldp.TypeNotification && m.Status.Fatal {
			return nil, fmt.Errorf("the remote sent %q", m.Status.Code)
		}
	}
}

// Each calls more with every message about pseudowires, until it returns false.
func (c *Conn) Each(more func(*pw.Message) bool) error {
	c.startWaiting()
	for {
		if len(c.pending) == 0 {
			m, err := c.skipTo(func(m *ldp.Message) bool { return len(m.Pseudowires) > 0 })
			if err != nil {
				return err
			}
			c.pending = m.Pseudowires
		}
		m := &c.pending[0]
		c.pending = c.pending[1:]
		if !more(m) {
			return nil
		}
	}
}

// Receive skips to the next pseudowire message of the given kind.
func (c *Conn) Receive(kind pw.Kind) (found pw.Message, err error) {
	err = c.Each(func(m *pw.Message) bool {
		found = *m
		return m.Kind != kind
	})
	if err != nil {
		return pw.Message{}, fmt.Errorf("wait for a %s: %w", kind, err)
	}
	return found, nil
}

// Count reads until n pseudowire messages of the given kind have arrived.
func (c *Conn) Count(kind pw.Kind, n int) error {
	if n == 0 {
		return nil
	}
	seen := 0
	err := c.Each(func(m *pw.Message) bool {
		if m.Kind == kind {
			seen++
		}
		return seen < n
	})
	if err != nil {
		return fmt.Errorf("after %d of %d %ss: %w", seen, n, kind, err)
	}
	return nil
}
