package stitch

import (
	"errors"
	"testing"

	"github.com/mspw/mspw/internal/pw"
)

func TestSetLabels(t *testing.T) {
	eachBackend(t, func(t *testing.T, backend Backend) {
		r := newRig(t, backend)
		r.apply(pw.Forwarding{Swaps: []pw.Swap{eastward(300, 400)}})
		expectPopped := func(popped, other uint32) {
			t.Helper()
			r.west.sendLabelled(above(other, 255), bottom(300, 255), ethernet(0x88b6, 50))
			r.west.sendLabelled(above(popped, 255), bottom(300, 255), sample)
			r.east.expectLabelled(bottom(400, 254), sample)
		}
		wider := pw.LabelRange{Lo: 100, Hi: 5000}
		wantError(t, r.SetLabels(wider, []pw.Label{98, 300}), "a pseudowire has it")
		wantError(t, r.SetLabels(wider, []pw.Label{3}), "tunnel label to pop")
		wantError(t, r.SetLabels(pw.LabelRange{Lo: 100, Hi: pw.MaxLabel + 1}, nil), "is not a range")
		expectPopped(99, 98)

		must(t, r.SetLabels(wider, []pw.Label{98}))
		expectPopped(98, 99)
		r.west.sendLabelled(bottom(5000, 255), sample)
		r.awaitDrops("unknown_label", 1)
		if backend == Kernel {
			size, err := r.kernel.mpls.get("platform_labels")
			must(t, errors.Join(err, differ(size, 5001)))
		}

		must(t, r.Close())
		r.config.KeepLabels = true
		r.start()
		expectPopped(98, 99)
		r.west.sendLabelled(bottom(5000, 255), sample)
		r.awaitDrops("unknown_label", 2)

		must(t, r.Close())
		r.config.KeepLabels = false
		r.start()
		expectPopped(99, 98)
	})
}

func TestKeepLabelsWithoutEarlierTables(t *testing.T) {
	m := newMachine(t, selfID, EBPF)
	m.config.KeepLabels = true
	m.start()
	wantError(t, m.Apply(&pw.Forwarding{Swaps: []pw.Swap{eastward(99, 400)}}), "one of this machine's tunnel labels")
}
