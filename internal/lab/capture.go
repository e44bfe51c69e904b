package lab

import (
	"encoding/binary"
	"errors"
	"os"
	"strings"
	"time"
)

// Capture records the frames that cross an interface, in both directions.
type Capture struct {
	host   *Host
	socket *packetSocket
	done   <-chan struct{}
	pcap   []byte // the reader's, until done
	path   string // once stopped
}

// Capture starts recording on one of the host's interfaces.
func (h *Host) Capture(name string) *Capture {
	h.lab.t.Helper()
	const magic, version, snapLength, ethernet = 0xA1B2C3D4, 2<<16 | 4, 1 << 18, 1
	c := &Capture{host: h, socket: h.open(name, bothWays)}
	c.words(magic, version, 0, 0, snapLength, ethernet)
	c.done = c.socket.each(func(frame []byte) {
		now := time.Now()
		c.words(uint32(now.Unix()), uint32(now.Nanosecond()/1000), uint32(len(frame)), uint32(len(frame)))
		c.pcap = append(c.pcap, frame...)
	})
	return c
}

// Capture starts recording at the link's first machine.
func (k *Link) Capture() *Capture {
	k.lab.t.Helper()
	return k.ends[0].Capture(k.ends[0].name)
}

func (c *Capture) words(words ...uint32) {
	for _, w := range words {
		c.pcap = binary.BigEndian.AppendUint32(c.pcap, w)
	}
}

// Stop ends the recording, if it is still going, and returns the path of its pcap file.
func (c *Capture) Stop() string {
	l := c.host.lab
	l.t.Helper()
	if c.path != "" {
		return c.path
	}
	l.Wait("the capture to catch up", c.socket.drained)
	c.socket.Close()
	<-c.done
	file, err := os.CreateTemp(l.Dir, c.host.Name+"-*.pcap")
	l.Must(err)
	_, err = file.Write(c.pcap)
	l.Must(errors.Join(err, file.Close()))
	c.path = file.Name()
	return c.path
}

// Tshark stops the recording and has tshark decode it. It returns a line for each frame that
// matches the display filter: the fields, parted by spaces, with commas between a field's
// values. A field that starts with "-" is an option, such as "-dmpls.label==16,pwethcw".
func (c *Capture) Tshark(filter string, fields ...string) []string {
	c.host.lab.t.Helper()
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
