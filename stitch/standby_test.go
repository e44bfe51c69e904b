package stitch

import (
	"errors"
	"maps"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/pw"
)

func (m *machine) awaitCEState(want PortState) {
	m.tb.Helper()
	eventually(m.tb, func() error { return differ(m.State().Customers["ce"], want) })
}

func TestRenewLeavesThePortsAlone(t *testing.T) {
	r := newRig(t, EBPF)
	r.apply(pseudowire(wholePort, raw))
	r.StandBy()
	r.RaisePorts()
	r.awaitCEState(PortWorks)
	r.west.sendLabelled(bottom(100, 255), sample)
	r.awaitDrops("not_leader", 1)

	r.StandBy()
	// Raising the ports and moving the old counters hold these locks.
	r.host.mu.Lock()
	r.migration.mu.Lock()
	r.Renew(time.Now().Add(time.Hour))
	r.RenewForever()
	r.migration.mu.Unlock()
	r.host.mu.Unlock()
	r.host.refresh()
	r.wantUp("ce", false)
	r.RaisePorts()
	awaitPassage(r.ce, bare, r.west)
}

func TestStandbyLeavesAPortWithoutCarrierUp(t *testing.T) {
	r := newRig(t, EBPF)
	r.apply(pseudowire(wholePort, raw))
	must(t, r.ce.net.SetUp("eth0", false))
	r.awaitPortFault("ce", "ce has no carrier")
	r.StandBy()
	r.apply(pw.Forwarding{Circuits: []pw.Circuit{{Attachment: wholePort, HoldDown: true}}})
	must(t, errors.Join(differ(r.isUp("ce"), true), differ(r.State().Customers["ce"], PortFails)))

	must(t, r.ce.net.SetUp("eth0", true))
	r.awaitCEState(PortHeldDown)
	must(t, r.ce.net.SetUp("eth0", false))
	r.host.update(&events{links: true})
	r.wantUp("ce", false)
}

func TestCheckPorts(t *testing.T) {
	r := newRig(t, EBPF)
	r.apply(pseudowire(wholePort, raw))
	r.apply(pw.Forwarding{Circuits: []pw.Circuit{{Attachment: wholePort, HoldDown: true}}})
	r.CheckPorts([]string{"ce"})
	r.wantUp("ce", false)
	r.StandBy()
	r.awaitCEState(PortWorks)
	r.west.sendLabelled(bottom(100, 255), sample)
	r.awaitDrops("not_leader", 1)
	r.CheckPorts(nil)
	r.wantUp("ce", false)

	r.apply(pseudowire(wholePort, raw))
	r.CheckPorts([]string{"other", "ce"})
	r.awaitCEState(PortWorks)
	r.host.mu.Lock() // The same list must not wait for this lock.
	r.CheckPorts([]string{"ce", "other"})
	r.host.mu.Unlock()
	r.RaisePorts()
	must(t, differ(r.State().Customers["ce"], PortWorks)) // After a flap, the carrier would not be known yet.
	r.CheckPorts(nil)
	r.wantUp("ce", true)
}

func TestARaisedPortsOldCarrierDoesNotCount(t *testing.T) {
	r := newRig(t, EBPF)
	r.apply(pseudowire(wholePort, raw))
	r.awaitCEState(PortWorks)

	// The lock keeps the kernel's notifications from being read between the steps.
	r.host.mu.Lock()
	r.tables.settings.Standby = 1
	r.host.configureLinks()
	err := r.ce.net.SetUp("eth0", false)
	r.tables.settings.Standby = 0
	r.host.configureLinks()
	state := r.State().Customers["ce"]
	r.host.mu.Unlock()
	must(t, errors.Join(err, differ(state, PortFails)))
}

func TestCustomerStates(t *testing.T) {
	r := newRig(t, EBPF)
	r.plugCustomer("off")
	must(t, r.net.SetUp("off", false))
	r.awaitPortFault("off", "off is administratively down")
	var f pw.Forwarding
	for _, name := range []string{"ce", "off", "missing", "west"} {
		f.Circuits = append(f.Circuits, pw.Circuit{Attachment: pw.Attachment{Interface: name}})
	}
	expect := func(want map[string]PortState) {
		t.Helper()
		if got := r.State().Customers; !maps.Equal(got, want) {
			t.Fatalf("got %v, want %v", got, want)
		}
	}
	r.apply(f)
	expect(map[string]PortState{"ce": PortWorks, "off": PortFails, "missing": PortFails, "west": PortFails})
	r.StandBy()
	expect(map[string]PortState{"ce": PortHeldDown, "off": PortFails, "missing": PortFails, "west": PortFails})
	r.apply(pw.Forwarding{Detached: []pw.Attachment{{Interface: "missing"}}})
	expect(map[string]PortState{"ce": PortHeldDown, "off": PortFails, "west": PortFails})
}
