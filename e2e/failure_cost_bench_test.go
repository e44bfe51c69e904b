package e2e

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/lab"
)

// A fault is repaired after a fixed time, on a cluster and on one machine alike.
// So a gap of about that time means that the customer was down until the repair.
const (
	briefFault   = time.Second
	lastingFault = 3 * time.Second
	// longFault outlasts the 3 s for which a write may wait, and the 2.5 s for which a leader waits for its quorum.
	longFault = 5 * time.Second
)

// costFault is a fault whose cost is measured. One machine counts as its own leader.
type costFault struct {
	name  string
	lasts time.Duration
	// cause makes the fault, and returns what repairs it. The repair must not wait for its effect.
	cause func(c *costLab, leader *lab.PE) (repair func())
	// clusterOnly is set if one machine cannot have the fault.
	clusterOnly bool
	// edgeOnly is set if only a U-PE can have it.
	edgeOnly bool
}

var (
	costOfStop         = costFault{name: "stopped", lasts: lastingFault, cause: (*costLab).stopDaemon}
	costOfKill         = costFault{name: "killed", lasts: lastingFault, cause: (*costLab).killDaemon}
	costOfFreeze       = costFault{name: "frozen", lasts: lastingFault, cause: (*costLab).freezeDaemon}
	costOfDeadMachine  = costFault{name: "machine-dies", lasts: lastingFault, cause: (*costLab).killMachine}
	costOfStepDown     = costFault{name: "step-down", cause: (*costLab).handOver, clusterOnly: true}
	costOfBriefOutage  = costFault{name: "members-network-1s", lasts: briefFault, cause: (*costLab).silenceMembers}
	costOfLosingQuorum = costFault{name: "no-quorum", lasts: longFault, cause: (*costLab).silenceMembers}
)

var costSetupsOnLAN = []costSetup{
	{name: "three", servers: 3, faults: []costFault{
		onFollower("follower-dies", costOfDeadMachine),
		costOfStop,
		costOfStepDown,
		costOfDeadMachine,
		costOfKill,
		costOfFreeze,
		{name: "core-link-cut", lasts: lastingFault, cause: (*costLab).cutCoreLink},
		{name: "core-link-silent", lasts: lastingFault, cause: (*costLab).silenceCoreLink},
		{name: "customer-link-cut", lasts: lastingFault, cause: (*costLab).cutCustomerLink, edgeOnly: true},
		costOfBriefOutage,
		{name: "leader-cut-off-1s", lasts: briefFault, cause: (*costLab).silenceMember},
		{name: "leader-cut-off", lasts: lastingFault, cause: (*costLab).silenceMember},
		costOfLosingQuorum,
	}},
	{name: "bad-disk", servers: 3, badDisk: true, faults: []costFault{
		{name: "disk-hangs", lasts: longFault, cause: (*costLab).hangDisk},
	}},
	{name: "forward", servers: 3, flags: []string{"--without-quorum", "forward"}, faults: []costFault{costOfLosingQuorum}},
	{name: "lit-ports", servers: 3, litPorts: true, faults: []costFault{costOfStepDown, costOfFreeze}},
	{name: "two", servers: 2, faults: []costFault{
		costOfStop,
		onFollower("follower-stopped", costOfStop),
		onFollower("follower-killed", costOfKill),
		costOfKill,
	}},
	{name: "witness", servers: 2, witness: true, faults: []costFault{costOfDeadMachine}},
}

var costSetupsRouted = []costSetup{
	{name: "three", servers: 3, faults: []costFault{costOfStop, costOfDeadMachine, costOfKill, costOfBriefOutage, costOfLosingQuorum}},
}

// BenchmarkFailureCost measures the longest gap in a customer's frames for each fault, on a cluster and on one
// machine in the same place. The names are PLACE/SETUP/FAULT, as in U-PE-LAN/three/machine-dies.
// A fault strikes the leader unless its name says otherwise.
func BenchmarkFailureCost(b *testing.B) {
	for _, place := range []struct {
		name string
		deployment
		setups []costSetup
	}{
		{"U-PE-LAN", deployment{edge: true}, costSetupsOnLAN},
		{"S-PE-LAN", deployment{}, costSetupsOnLAN},
		{"U-PE-routed", deployment{edge: true, routed: true}, costSetupsRouted},
		{"S-PE-routed", deployment{routed: true}, costSetupsRouted},
	} {
		b.Run(place.name, func(b *testing.B) {
			for _, setup := range place.setups {
				if setup.litPorts && !place.edge {
					continue
				}
				b.Run(setup.name, func(b *testing.B) { benchFailureCosts(b, place.deployment, setup) })
			}
		})
	}
}

// benchFailureCosts builds a cluster and a single machine, and gives both each fault of the setup.
func benchFailureCosts(b *testing.B, d deployment, setup costSetup) {
	cluster := newCostLab(b, d, setup)
	single := newCostLab(b, d, setup.oneMachine())
	for _, fault := range setup.faults {
		if fault.edgeOnly && !d.edge {
			continue
		}
		labs := []*costLab{single, cluster}
		if fault.clusterOnly {
			labs = []*costLab{cluster}
		}
		b.Run(fault.name, func(b *testing.B) {
			const times = 3
			for b.Loop() {
				costs := map[*costLab][]faultCost{}
				for range times {
					for _, trial := range runCostTrials(labs, fault) {
						costs[trial.lab] = append(costs[trial.lab], trial.cost)
					}
				}
				for _, c := range labs {
					c.reportCosts(b, costs[c])
				}
			}
			b.ReportMetric(0, "ns/op")
		})
		if b.Failed() {
			return // The fault may not have been repaired.
		}
	}
}

// faultCost is what one fault did to the customer.
type faultCost struct {
	lab.Tally
	carrierLosses int
}

// costTrial is one fault in one lab.
type costTrial struct {
	lab          *costLab
	leader       *lab.PE
	stream       costStream
	lossesBefore int
	repair       func()
	repairAt     time.Time
	cost         faultCost
}

// runCostTrials makes a fault once in each lab. The labs take each step in turn, so that they share the waiting.
func runCostTrials(labs []*costLab, fault costFault) (trials []*costTrial) {
	for _, c := range labs {
		leader := c.prepareLeader()
		trials = append(trials, &costTrial{lab: c, leader: leader, lossesBefore: c.carrierLosses(), stream: c.startStream()})
	}
	for _, trial := range trials {
		trial.repairAt = time.Now().Add(fault.lasts)
		trial.repair = fault.cause(trial.lab, trial.leader)
	}
	for _, trial := range trials {
		time.Sleep(time.Until(trial.repairAt))
		trial.repair()
	}
	// Frames may also be lost while a member returns or LDP resumes.
	watchUntil := time.Now().Add(time.Second)
	for _, trial := range trials {
		trial.lab.waitRecovered()
		trial.stream.Flowing()
	}
	time.Sleep(time.Until(watchUntil))
	for _, trial := range trials {
		trial.cost.Tally = trial.stream.Stop()
		trial.cost.carrierLosses = trial.lab.carrierLosses() - trial.lossesBefore
	}
	return trials
}

// reportCosts reports the median and the worst gap, all duplicated frames, and the most carrier losses that one fault caused.
func (c *costLab) reportCosts(b *testing.B, costs []faultCost) {
	var gaps []time.Duration
	var duplicated, carrierLosses int
	for _, cost := range costs {
		gaps = append(gaps, cost.LongestGap)
		duplicated += cost.Duplicated
		carrierLosses = max(carrierLosses, cost.carrierLosses)
	}
	slices.Sort(gaps)
	who := "cluster"
	if len(c.servers) == 1 {
		who = "single"
	}
	b.ReportMetric(gaps[len(gaps)/2].Seconds()*1e3, who+"-median-ms")
	b.ReportMetric(slices.Max(gaps).Seconds()*1e3, who+"-worst-ms")
	b.ReportMetric(float64(duplicated), who+"-duplicates")
	if c.edge {
		b.ReportMetric(float64(carrierLosses), who+"-carrier-losses")
	}
}

// onFollower returns a fault that strikes a follower in place of the leader.
func onFollower(name string, fault costFault) costFault {
	cause := func(c *costLab, leader *lab.PE) func() { return fault.cause(c, c.servers.without(leader)[0]) }
	return costFault{name: name, lasts: fault.lasts, cause: cause, clusterOnly: true}
}

func (c *costLab) stopDaemon(m *lab.PE) (repair func()) {
	m.Stop()
	return m.Launch
}

func (c *costLab) killDaemon(m *lab.PE) (repair func()) {
	m.Kill()
	return m.Launch
}

func (c *costLab) freezeDaemon(m *lab.PE) (repair func()) {
	m.Freeze()
	return m.Thaw
}

func (c *costLab) handOver(leader *lab.PE) (repair func()) {
	c.stepDown(leader)
	return func() {}
}

// killMachine freezes the daemon first, so that it cannot react to the loss of its links.
func (c *costLab) killMachine(m *lab.PE) (repair func()) {
	m.Freeze()
	for _, link := range m.Links() {
		if c.routed && link != c.members {
			link.Cut() // On a direct cable, the other end loses its carrier too.
		} else {
			link.Cut(m)
		}
	}
	repairCustomerLink := func() {}
	if c.edge {
		repairCustomerLink = c.cutCustomerLink(m)
	}
	m.Kill()
	return func() {
		repairCustomerLink()
		m.Reconnect()
		m.Launch()
	}
}

func (c *costLab) cutCoreLink(m *lab.PE) (repair func()) {
	link := c.coreLink(m)
	link.Cut(m)
	return link.Repair
}

func (c *costLab) silenceCoreLink(m *lab.PE) (repair func()) {
	link := c.coreLink(m)
	link.Silence(m)
	return link.Repair
}

func (c *costLab) cutCustomerLink(m *lab.PE) (repair func()) {
	c.Must(c.ce1.SetUp(c.customerPort(m), false))
	return func() { c.Must(c.ce1.SetUp(c.customerPort(m), true)) }
}

func (c *costLab) silenceMembers(*lab.PE) (repair func()) {
	c.members.Silence()
	return c.members.Repair
}

func (c *costLab) silenceMember(m *lab.PE) (repair func()) {
	c.members.Silence(m)
	return c.members.Repair
}

// hangDisk makes the disk hang under a write that changes nothing for the customer.
func (c *costLab) hangDisk(m *lab.PE) (repair func()) {
	document, err := m.API.Export(c.t.Context())
	c.Must(err)
	peer := document.Peers[0]
	peer.Description = time.Now().Format(time.RFC3339Nano)

	c.disk.Stall(0)
	ctx, cancel := context.WithCancel(c.t.Context())
	go func() {
		// The write fails if the leader is replaced meanwhile.
		_, _ = m.API.Edit(ctx, config.Edit{Put: config.Document{Peers: []config.Peer{peer}}})
	}()
	c.disk.WaitHanging()
	return func() {
		c.disk.Resume()
		cancel()
	}
}
