package lab

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"time"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/sync/errgroup"
)

// pingTimeout is longer than ARP's three tries take.
const pingTimeout = 5 * time.Second

// Ping sends one echo request that fills the customer's MTU, and checks the reply.
func (c *Customer) Ping(to *Customer) error {
	c.lab.t.Helper()
	size := c.Interface(CustomerInterface).MTU
	if err := c.ping(to, size); err != nil {
		return fmt.Errorf("ping of %d bytes from %s to %s: %w", size, c.Name, to.Name, err)
	}
	return nil
}

func (c *Customer) ping(to *Customer, size int) error {
	var conn net.PacketConn
	if err := c.Do(func() (err error) {
		conn, err = net.ListenPacket("ip4:icmp", c.Address.String())
		return err
	}); err != nil {
		return err
	}
	defer conn.Close()
	const icmpHeader = 8
	data := random(size - ipv4.HeaderLen - icmpHeader)
	request, err := (&icmp.Message{Type: ipv4.ICMPTypeEcho, Body: &icmp.Echo{Data: data}}).Marshal(nil)
	if err != nil {
		return err
	}
	if _, err := conn.WriteTo(request, &net.IPAddr{IP: to.Address.AsSlice()}); err != nil {
		return err
	}
	if err := conn.SetReadDeadline(time.Now().Add(pingTimeout)); err != nil {
		return err
	}
	reply := make([]byte, size)
	for {
		n, _, err := conn.ReadFrom(reply)
		switch {
		case errors.Is(err, os.ErrDeadlineExceeded):
			return errors.New("no reply")
		case err != nil:
			return err
		case n > icmpHeader && ipv4.ICMPType(reply[0]) == ipv4.ICMPTypeEchoReply && bytes.Equal(reply[icmpHeader:n], data):
			return nil
		}
	}
}

// Transfer sends size bytes over one TCP connection, checks them on arrival and returns the time taken.
func (c *Customer) Transfer(to *Customer, size int) (time.Duration, error) {
	took, err := c.transfer(to, size)
	if err != nil {
		return 0, fmt.Errorf("TCP from %s to %s: %w", c.Name, to.Name, err)
	}
	return took, nil
}

func (c *Customer) transfer(to *Customer, size int) (time.Duration, error) {
	ctx, cancel := context.WithTimeout(c.lab.t.Context(), Patience)
	defer cancel()
	var listener net.Listener
	if err := to.Do(func() (err error) {
		var config net.ListenConfig
		config.SetMultipathTCP(false)
		listener, err = config.Listen(ctx, "tcp4", to.Address.String()+":0")
		return err
	}); err != nil {
		return 0, err
	}
	defer listener.Close()
	defer context.AfterFunc(ctx, func() { listener.Close() })()
	var sender net.Conn
	if err := c.Do(func() (err error) {
		sender, err = new(net.Dialer).DialContext(ctx, "tcp4", listener.Addr().String())
		return err
	}); err != nil {
		return 0, err
	}
	defer sender.Close()
	receiver, err := listener.Accept()
	if err != nil {
		return 0, err
	}
	defer receiver.Close()

	block := random(128<<10 - 1) // With an odd size, a TCP segment in the wrong place cannot match.
	group, ctx := errgroup.WithContext(ctx)
	context.AfterFunc(ctx, func() {
		sender.Close()
		receiver.Close()
	})
	start := time.Now()
	group.Go(func() error {
		for left := size; left > 0; left -= len(block) {
			if _, err := sender.Write(block[:min(left, len(block))]); err != nil {
				return fmt.Errorf("stalled after sending %d bytes: %w", size-left, err)
			}
		}
		return nil
	})
	group.Go(func() error {
		buffer := make([]byte, len(block))
		for left := size; left > 0; left -= len(block) {
			got := buffer[:min(left, len(block))]
			if _, err := io.ReadFull(receiver, got); err != nil {
				return fmt.Errorf("stalled after receiving %d bytes: %w", size-left, err)
			}
			if !bytes.HasPrefix(block, got) {
				return fmt.Errorf("the data differ after %d bytes", size-left)
			}
		}
		return nil
	})
	err = group.Wait()
	return time.Since(start), err
}
