package e2e

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/doctor"
	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/report"
)

func TestALeaderGivesWayOnlyForMostOfItsCustomers(t *testing.T) {
	s := newSite(t, 3, 0, 3).up()
	old := s.leader(s.cluster)
	worse, best := s.cluster.without(old)[0], s.cluster.without(old)[1]
	steady := s.flowing(0)

	s.keepsLeader("one customer of three", func() {
		s.setCable(2, false, old, worse)
		s.waitFaults(old, 1)
		s.waitFaults(worse, 1)
	})
	mentions(t, best.Run("cluster members"), "1/1 tunnels, 2/3 ports (not near2)", "1/1 tunnels, 3/3 ports")
	expectFinding(t, runDoctor(best), "fitness", doctor.Warning, "2 of 3 customer ports")

	s.setCable(1, false, old)
	s.waitLeader(best)
	s.neverTwice(steady)
	s.carries(3)

	s.keepsLeader("every customer has gone", func() {
		for customer := range 3 {
			s.setCable(customer, false, s.cluster...)
		}
		s.waitFaults(worse, 3)
	})
	s.setCable(0, true, worse)
	s.waitLeader(worse)
	s.carries(1)
}

func TestALeaderThatCannotReachItsPeerGivesWay(t *testing.T) {
	s := newSite(t, 3, 0, 1).up()
	old := s.leader(s.cluster)
	noCustomer, best := s.cluster.without(old)[0], s.cluster.without(old)[1]
	stream := s.flowing(0)

	// The link keeps its carrier, and a follower that holds its port down cannot see that the cable is out.
	s.setCable(0, false, noCustomer)
	s.core.Silence(old)
	s.waitLeader(best)
	s.neverTwice(stream)
	equal(t, "times that the member without the customer has led", termsOf(noCustomer), 0)

	s.waitFaults(old, 1)
	s.core.Repair()
	s.waitFaults(old, 0)
	s.keepsLeader("the peer has died", func() {
		s.farPE.Isolate()
		for _, m := range s.cluster {
			s.waitMember(best, m, "to miss the peer", func(m report.Member) bool { return m.Fitness != nil && m.Fitness.Tunnels.Up == 0 })
		}
		s.farPE.Reconnect()
		s.carries(1)
	})
}

func TestEachMemberIsTriedOnceWhenOnlyLabelledPacketsAreLost(t *testing.T) {
	s := newSite(t, 3, 0, 1).up()
	old := s.leader(s.cluster)
	stream := s.flowing(0)
	s.core.DropLabelledTo(old)
	s.leader(s.cluster.without(old))
	s.neverTwice(stream)

	// Now no member does better.
	before := s.terms()
	s.core.DropLabelledTo(s.farPE)
	s.Wait("a leader that knows of the fault to stay", func() error {
		terms := s.terms()
		members, err := s.cluster[0].API.Members(t.Context())
		knows := slices.ContainsFunc(members, func(m report.Member) bool { return m.Leader && m.Fitness != nil && m.Fitness.Faults() == 1 })
		if !knows {
			return fmt.Errorf("the members are %+v (%w)", members, err)
		}
		time.Sleep(takeoverTime)
		if s.terms() != terms {
			return errors.New("it has handed over")
		}
		return nil
	})
	if takeovers := s.terms() - before; takeovers > 2 {
		t.Errorf("%d takeovers", takeovers)
	}
	s.core.Repair()
	s.carries(1)
}

func TestAMemberWithoutLinksDoesNotKeepTheLeadership(t *testing.T) {
	s := newSite(t, 2, 1, 1).up()
	bare := s.cluster[2]
	s.waitFaults(bare, 2)
	for range 2 {
		s.stepDown(s.leader(s.cluster))
	}
	equal(t, "times that it has led", termsOf(bare), 0)

	// It leads when the operator leaves no other choice.
	old := s.leader(s.cluster)
	other := s.cluster.without(old, bare)[0]
	other.Stop()
	s.stepDown(old)
	s.waitLogged(bare, "stepping down for a fitter member", 1)
	s.waitLeader(old)
	s.carries(1)
}

func TestTwoMachines(t *testing.T) {
	s := newSite(t, 2, 0, 1).up()
	expectFinding(t, runDoctor(s.cluster[0]), "quorum", doctor.Warning, "two voters", "stops all traffic", "--witness")
	first := s.leader(s.cluster)
	second := s.cluster.without(first)[0]

	stream := s.flowing(0)
	second.Stop()
	s.retry(first, "pw set near0 --description alone")
	mentions(t, first.Run("cluster members"), "stopped")
	expectFinding(t, runDoctor(first), "quorum", doctor.Warning, "only voter")
	// The only voter is as one machine, which forwards while its daemon restarts.
	s.Wait("the address to be permanent", func() error { return hasPermanentAddress(first) })
	first.Restart()
	stream.Flowing()
	if tally := stream.Stop(); !tally.Perfect() {
		t.Errorf("without the follower: %v", tally)
	}

	second.Start()
	s.waitVoters(s.cluster)
	s.waitLeader(first)
	stream = s.flowing(0)
	first.Stop()
	mentions(t, s.retry(second, "export"), "description: alone")
	s.retry(second, "pw set near0 --description again")
	s.neverTwice(stream)
	first.Start()
	s.waitVoters(s.cluster)
}

func TestTwoMachinesAndAWitness(t *testing.T) {
	s := newSite(t, 2, 1, 1)
	witness := s.cluster[2]
	witness.Flags = append(witness.Flags, "--witness", "--as", "1", "--http", monitorAddress)
	witness.Wrap("setpriv --inh-caps=-all --bounding-set=-all")
	s.up()
	serving := s.cluster.without(witness)

	status := witness.Status()
	equal(t, "the witness's status", []any{status.Witness, status.Dataplane, status.AS, status.Differences}, []any{true, "none", lab.West, []string(nil)})
	equal(t, "the doctor's exit status", runDoctor(witness).Status, 0)
	expectFinding(t, runDoctor(witness), "quorum", doctor.OK, "any one may crash")
	waitMetric(s.Lab, machines{witness}, "/metrics", 1, "mspw_ready")

	stream := s.flowing(0)
	for range 2 {
		old := s.leader(serving)
		old.Kill()
		s.leader(serving.without(old))
		s.retry(witness, "pw set near0 --description", old.Name)
		stream.Flowing()
		old.Start()
		s.waitVoters(s.cluster)
	}
	s.neverTwice(stream)
	equal(t, "times that it has led", termsOf(witness), 0)

	// Alone, it answers from its own records.
	for _, m := range serving {
		m.Kill()
	}
	witness.WaitStatus("a stale status", func(s report.Status) bool { return s.Stale })
	mentions(t, witness.Run("pw show near0"), "near0")
	mentions(t, witness.Run("peer list"), s.farPE.ID)
}
