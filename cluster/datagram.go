package cluster

import (
	"bytes"
	"errors"
	"net"
	"time"

	"github.com/hashicorp/memberlist"
)

// maxGossipPackets is how many datagrams may wait for memberlist. More are dropped, so that no Hello waits behind them.
const maxGossipPackets = 64

// receiveDatagrams sorts what comes to the cluster address into Hellos and gossip.
func (c *Cluster) receiveDatagrams() {
	c.network.readDatagrams(c.network.udp, func(datagram []byte, from net.Addr) {
		if datagram[0] == helloKind {
			c.receiveHello(datagram, firstPath)
			return
		}
		select {
		case c.network.packets <- &memberlist.Packet{Buf: bytes.Clone(datagram), From: from, Timestamp: time.Now()}:
		default:
		}
	})
}

// readDatagrams calls receive for each datagram that is not empty, until the socket is closed.
func (n *network) readDatagrams(socket *net.UDPConn, receive func(datagram []byte, from net.Addr)) {
	buf := make([]byte, 1<<16)
	for {
		size, from, err := socket.ReadFrom(buf)
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil:
			sleep(n.ctx, 50*time.Millisecond)
		case size > 0:
			receive(buf[:size], from)
		}
	}
}
