package config

import (
	"net/netip"
	"testing"

	"github.com/mspw/mspw/internal/record"
)

func TestOnlyAnIPv6ViaNeedsTheSecondFormat(t *testing.T) {
	for via, want := range map[string]record.Format{"192.0.2.1": record.FirstFormat, "2001:db8::1": record.SecondFormat, "fe80::1%eth0": record.SecondFormat} {
		peer := Peer{Address: 0xC6336402, Via: netip.MustParseAddr(via)}
		if got, _ := NeededFormat(peer); got != want || len(peer.faults()) > 0 {
			t.Errorf("via %s needs format %d, want %d; its faults are %v", via, got, want, peer.faults())
		}
	}
}
