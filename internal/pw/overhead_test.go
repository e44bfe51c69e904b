package pw

import "testing"

func TestOverhead(t *testing.T) {
	for _, c := range []struct {
		Encapsulation
		tunnelLabels, want int
	}{
		{Encapsulation{Type: IP}, 0, 4},
		{Encapsulation{Type: Ethernet}, 0, 18},
		{Encapsulation{Type: Ethernet, ControlWord: true, Sequenced: true}, 1, 26},
		{Encapsulation{Type: EthernetTagged, ControlWord: true, FlowLabel: true}, 2, 38},
	} {
		if got := MPLSTunnel.Overhead(c.tunnelLabels) + c.Overhead(); got != c.want {
			t.Errorf("%+v: got %d bytes, want %d", c, got, c.want)
		}
	}
}
