package ldptest

import (
	"bytes"
	"fmt"
	"os/exec"
	"strings"
)

// CapturesVariable is the environment variable that names a folder of real routers' captures.
const CapturesVariable = "MSPW_CAPTURES"

// Packet is the LDP in one captured frame.
type Packet struct {
	Frame   int
	Payload []byte // whole PDUs
	// Messages is how many tshark finds there. It finds none in a TCP retransmission.
	Messages int
}

// Capture returns the LDP in a capture file, which tshark reads.
func Capture(path string) ([]Packet, error) {
	var stderr bytes.Buffer
	cmd := exec.Command("tshark", "-n", "-r", path, "-Y", "udp.port == 646 || (tcp.port == 646 && tcp.len > 0)",
		"-T", "fields", "-e", "frame.number", "-e", "tcp.payload", "-e", "udp.payload", "-e", "ldp.msg.id")
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("read %s: %w: %s", path, err, &stderr)
	}
	var packets []Packet
	for line := range strings.Lines(string(out)) {
		fields := strings.Split(line, "\t")
		p := Packet{Payload: Hex(fields[1] + fields[2]), Messages: strings.Count(fields[3], "0x")}
		if _, err := fmt.Sscan(fields[0], &p.Frame); err != nil {
			return nil, fmt.Errorf("read %s: %w", path, err)
		}
		packets = append(packets, p)
	}
	return packets, nil
}
