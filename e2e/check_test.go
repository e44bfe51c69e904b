package e2e

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/lab/inspect"
	"github.com/mspw/mspw/internal/lab/lsr"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

func equal[V any](t *testing.T, what string, got, want V) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("%s (-want +got):\n%s", what, diff)
	}
}

// mentions checks that text holds each of the parts, as printed.
func mentions(t *testing.T, text string, parts ...any) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, fmt.Sprint(part)) {
			t.Errorf("no %q in:\n%s", fmt.Sprint(part), text)
		}
	}
}

func ids(pes ...*lab.PE) []pw.RouterID {
	list := []pw.RouterID{}
	for _, pe := range pes {
		list = append(list, pe.ID)
	}
	return list
}

// working returns a network on which the pseudowire "acme", with ID 42, is up and carries frames.
func working(n *lab.Network, flags ...any) *lab.Network {
	n.Up().Add("acme", append([]any{"--id 42"}, flags...)...)
	carries(n, "acme")
	return n
}

// carries waits for a pseudowire to be up, and then expects the first ping to cross it.
func carries(n *lab.Network, name string) {
	n.WaitUp(name)
	n.Must(n.CE1.Ping(n.CE2))
}

// carriesTCP checks a bulk transfer in each direction.
func carriesTCP(n *lab.Network) {
	for _, ends := range [][2]*lab.Customer{{n.CE1, n.CE2}, {n.CE2, n.CE1}} {
		_, err := ends[0].Transfer(ends[1], 2<<20)
		n.Must(err)
	}
}

// across runs f while a stream flows between the two customers. It stops the stream once frames flow after f.
func across(n *lab.Network, f func()) lab.Tally {
	stream := n.Stream(n.CE1, n.CE2)
	stream.Flowing()
	f()
	stream.Flowing()
	return stream.Stop()
}

// hitless checks that f costs the customers no frame.
func hitless(t *testing.T, n *lab.Network, what string, f func()) {
	t.Helper()
	if tally := across(n, f); !tally.Perfect() {
		t.Errorf("%s: %v", what, tally)
	}
}

// survives checks that frames flow again after f, and that none was duplicated or misdelivered.
func survives(t *testing.T, n *lab.Network, what string, f func()) {
	t.Helper()
	if tally := across(n, f); tally.Duplicated+tally.Misdelivered != 0 {
		t.Errorf("%s: %v", what, tally)
	}
}

// waitClean waits until the PEs hold no cross-connect, label, reservation or kernel entry for any pseudowire.
func waitClean(l *lab.Lab, pes ...*lab.PE) {
	for _, pe := range pes {
		pe.WaitStatus("no cross-connect and no label", func(s report.Status) bool { return s.Switched.Total == 0 && s.LabelsUsed == 0 })
		l.Wait(pe.Name+" to hold nothing", func() error {
			var peers []report.Peer
			pe.JSON(&peers, "peer list")
			if i := slices.IndexFunc(peers, func(p report.Peer) bool { return p.Segments+p.Retained != 0 || p.Reserved != 0 }); i >= 0 {
				return fmt.Errorf("it has %+v", peers[i])
			}
			return nil
		})
		waitKernel(l, pe)
	}
}

// waitKernel waits until the machine's kernel has entries for the labels that its PE reports, and no others.
func waitKernel(l *lab.Lab, pe *lab.PE) {
	l.Wait(pe.Name+"'s kernel to match its records", func() error {
		var swapped, ended []pw.Label
		for _, x := range pe.Switches() {
			for _, segment := range x.Segments {
				swapped = append(swapped, segment.Local.Label)
			}
		}
		pseudowires, err := pe.API.Pseudowires(context.Background(), report.Filter{})
		if err != nil {
			return err
		}
		for _, p := range pseudowires {
			for _, path := range p.Paths {
				ended = append(ended, path.LocalLabel)
			}
		}
		set := func(labels []pw.Label) []pw.Label {
			slices.Sort(labels)
			return slices.DeleteFunc(slices.Compact(labels), func(label pw.Label) bool { return label == 0 })
		}
		if got, want := inspect.Bindings(pe), set(slices.Concat(swapped, ended)); !slices.Equal(got, want) {
			return fmt.Errorf("eBPF has the labels %v, want %v", got, want)
		}
		if got, want := swapLabels(pe), set(swapped); dataplane == "kernel" && !slices.Equal(got, want) {
			return fmt.Errorf("AF_MPLS has the labels %v, want %v", got, want)
		}
		return nil
	})
}

// routeProtocol marks the AF_MPLS routes that are mspw's.
const routeProtocol = 173

// swapLabels returns the labels of the PE's pseudowires that have AF_MPLS routes, in order.
func swapLabels(pe *lab.PE) (labels []pw.Label) {
	echoes := inspect.EchoLabels(pe)
	for _, route := range inspect.MPLSRoutes(pe.Host) {
		if label := pw.Label(*route.MPLSDst); label != lsr.PopLabel(pe.ID) && route.Protocol == routeProtocol && !slices.Contains(echoes, label) {
			labels = append(labels, label)
		}
	}
	slices.Sort(labels)
	return labels
}

// activeSegments returns each hop of the path on which U1 sends "acme".
func activeSegments(n *lab.Network) []lab.Segment {
	active, _ := lab.Paths(n.U1.WaitUp("acme"))
	return n.U1.Segments(*active)
}
