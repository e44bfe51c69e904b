// Package tshark records frames in a lab, and has tshark decode them.
package tshark

import (
	"encoding/binary"
	"errors"
	"os"
	"strings"
	"time"

	"github.com/mspw/mspw/internal/lab"
)

// Capture records the frames that cross an interface, in both directions.
type Capture struct {
	host   *lab.Host
	socket *lab.PacketSocket
	done   <-chan struct{}
	pcap   []byte // Only the reading goroutine uses it until done is closed.
	path   string // the pcap file, after Stop
}

// Record starts recording on one of a host's interfaces.
func Record(h *lab.Host, name string) *Capture {
	h.Lab().T().Helper()
	const magic, version, snapLength, ethernet = 0xA1B2C3D4, 2<<16 | 4, 1 << 18, 1
	c := &Capture{host: h, socket: h.OpenSocket(name, lab.ReceiveBothWays)}
	c.words(magic, version, 0, 0, snapLength, ethernet)
	c.done = c.socket.Each(func(frame []byte) {
		now := time.Now()
		c.words(uint32(now.Unix()), uint32(now.Nanosecond()/1000), uint32(len(frame)), uint32(len(frame)))
		c.pcap = append(c.pcap, frame...)
	})
	return c
}

// RecordLink starts recording at a link's first machine.
func RecordLink(link *lab.Link) *Capture {
	h := link.First()
	h.Lab().T().Helper()
	return Record(h, link.Interface(h))
}

func (c *Capture) words(words ...uint32) {
	for _, w := range words {
		c.pcap = binary.BigEndian.AppendUint32(c.pcap, w)
	}
}

// Stop ends the recording, if it is still going, and returns the path of its pcap file.
func (c *Capture) Stop() string {
	l := c.host.Lab()
	l.T().Helper()
	if c.path != "" {
		return c.path
	}
	l.Wait("the capture to catch up", c.socket.Drained)
	c.socket.Close()
	<-c.done
	file, err := os.CreateTemp(l.Dir, c.host.Name+"-*.pcap")
	l.Must(err)
	_, err = file.Write(c.pcap)
	l.Must(errors.Join(err, file.Close()))
	c.path = file.Name()
	return c.path
}

// Decode stops the recording and has tshark decode it. It returns a line for each frame that
// matches the display filter: the fields, separated by spaces, with commas between a field's
// values. A field that starts with "-" is an option, such as "-dmpls.label==16,pwethcw".
func (c *Capture) Decode(filter string, fields ...string) []string {
	c.host.Lab().T().Helper()
	args := []string{"-n", "-r", c.Stop(), "-Y", filter, "-T", "fields", "-E", "separator=/s"}
	for _, field := range fields {
		if !strings.HasPrefix(field, "-") {
			args = append(args, "-e")
		}
		args = append(args, field)
	}
	var lines []string
	for line := range strings.Lines(c.host.Output("tshark", args...)) {
		lines = append(lines, strings.TrimSpace(line))
	}
	return lines
}
