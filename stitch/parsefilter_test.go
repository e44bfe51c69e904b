package stitch

import (
	"slices"
	"testing"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

func FuzzParseFilter(f *testing.F) {
	for _, kind := range []string{"u32", "matchall", "flower", kindBPF} {
		options := nl.NewRtAttr(nl.TCA_OPTIONS, nil)
		options.AddRtAttr(nl.TCA_U32_SEL, (&nl.TcU32Sel{Flags: nl.TC_U32_TERMINAL, Nkeys: 1, Keys: []nl.TcU32Key{{}}}).Serialize())
		actions := []netlink.Action{netlink.NewMirredAction(loopbackIndex), &netlink.GenericAction{}}
		must(f, netlink.EncodeActions(options.AddRtAttr(int(filterFormats[kind].actions), nil), actions))
		header := nl.TcMsg{Handle: 0x80000800, Info: netlink.MakeHandle(1, nl.Swap16(unix.ETH_P_ALL))}
		f.Add(slices.Concat(header.Serialize(), nl.NewRtAttr(nl.TCA_KIND, nl.ZeroTerminated(kind)).Serialize(), options.Serialize()))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		c, _ := parseFilter(body)
		for r := coreRole; r <= segmenterRole; r++ {
			if c.hides(r) && !c.mayHide(r) {
				t.Errorf("%+v hides %s, but we would not get ahead of it", c, programNames[r])
			}
		}
	})
}
