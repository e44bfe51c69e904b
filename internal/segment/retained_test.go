package segment

import (
	"strings"
	"testing"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
)

func TestRetainedMappingsAreLimited(t *testing.T) {
	const sender pw.RouterID = 0xC6336401
	const size = 4096
	const fit = maxRetainedBytes / size
	table := New(Config{RouterID: sender + 1}, func(*Segment) {})
	table.SetPeer(config.Peer{Address: sender})
	table.SessionUp(sender, pw.Capabilities{})

	m := pw.Message{Kind: pw.KindMapping, Peer: sender}
	m.Params = pw.Params(strings.Repeat("x", size-retainedOverhead))
	for id := pw.ID(1); id <= fit+1; id++ {
		m.FEC = pw.FEC{Form: pw.PWid, Type: pw.Ethernet, ID: id}
		m.Label = pw.MinLabel + pw.Label(id)
		table.Receive(&m)
	}

	if _, retained := table.Peer(sender).Count(); retained != fit {
		t.Errorf("%d Mappings are retained, want %d", retained, fit)
	}
	table.Engine.Advance(table.Engine.TakeBatch())
	sent := table.Engine.TakeUrgent().Messages
	if len(sent) != 1 || sent[0].Kind != pw.KindRelease || sent[0].Label != m.Label || sent[0].Code != pw.NoResources {
		t.Errorf("sent %+v, want a Release of the last Mapping for lack of resources", sent)
	}
}
