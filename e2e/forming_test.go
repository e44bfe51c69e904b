package e2e

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/mspw/mspw/internal/doctor"
	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

func TestARebuiltFirstMemberRejoins(t *testing.T) {
	s := newSite(t, 3, 0, 1).up()
	first, others := s.cluster[0], s.cluster[1:]
	rebuild := func() {
		first.Stop()
		s.wipe(first)
		s.leader(others)
	}

	rebuild()
	stream := s.flowing(0)
	first.Start()
	s.waitVoters(s.cluster)
	equal(t, "clusters that it has formed", strings.Count(first.Log(), "forming a new cluster"), 1)

	// This time it hears nobody, and forms a cluster of its own.
	rebuild()
	first.Isolate()
	first.Start()
	s.waitLeader(first)
	equal(t, "it has the router ID", s.hasRouterID(first), false)
	first.Run("route add 203.0.113.0/24 --via", s.farPE.ID)
	first.Reconnect()
	s.waitLogged(first, "rejoins the one that it belongs to", 1)
	s.waitVoters(s.cluster)
	s.waitOneSpeaker()
	s.neverTwice(stream)
	setAside, _ := filepath.Glob(filepath.Join(first.DataDir, "superseded-*", "raft.db"))
	equal(t, "logs that were set aside", len(setAside), 1)
}

func TestMembersWithTheSameFlagsStartInAnyOrder(t *testing.T) {
	s := newSite(t, 3, 0, 1)
	for _, m := range s.cluster {
		s.with("--join", s.members.Address(m).String())
	}
	s.with("--bootstrap-expect", "3")
	for _, m := range []*lab.PE{s.cluster[2], s.cluster[0]} {
		m.Launch()
		m.WaitStatus("word of the missing member", func(status report.Status) bool {
			return strings.Contains(status.Reason, "needs all its 3 members")
		})
	}
	s.up()
	s.waitOneSpeaker()
}

func TestMembersWithOtherSettingsUseThoseInForce(t *testing.T) {
	s := newSite(t, 3, 0, 1)
	s.farPE.AS = lab.East
	odd := s.cluster[1]
	// With the peer's AS for its own, this member would drop the border's guard.
	changed := []string{"--as", "65002", "--labels", "500-599", "--pop-labels", "16", "--transit=false", "--graceful-restart", "1m"}
	odd.Flags = append(odd.Flags, changed...)
	s.with("--http", monitorAddress).up()
	inForce := s.cluster[0].Labels()
	guards := func(m *lab.PE) bool {
		return strings.Contains(m.Output("tc", "filter", "show", "dev", "core", "ingress"), "mspw_border")
	}
	newLabel := func() pw.Label {
		s.farPE.Run("pw delete near0")
		s.retry(odd, "pw delete near0")
		s.retry(odd, "pw add near0 --interface near0 --id 1 --remote", s.farPE.ID)
		s.farPE.Run("pw add near0 --interface far0 --id 1 --remote", odd.ID)
		return odd.WaitUp("near0").Local.Label
	}

	s.makeLeader(odd)
	difference := "m2 has --labels 500-599, and the PE uses --labels " + inForce.String()
	for _, m := range s.cluster {
		m.WaitStatus("the differences", func(s report.Status) bool { return len(s.Differences) == 5 })
		mentions(t, m.Run("status"), difference)
		waitMetric(s.Lab, machines{m}, "/metrics", 5, "mspw_cluster_settings_differences")
		equal(t, m.Name+" guards the border", guards(m), true)
	}
	expectFinding(t, runDoctor(odd), "settings", doctor.Warning, "m2 has --as 65002, and the PE uses --as 65001")
	equal(t, "a new label is in the range in force", inForce.Contains(newLabel()), true)

	stream := s.flowing(0)
	for _, m := range s.cluster.without(odd) {
		equal(t, "the range in force", odd.Status().LabelRange, inForce)
		m.Stop()
		m.Flags = append(m.Flags, changed...)
		m.Start()
	}
	for _, m := range s.cluster {
		m.WaitStatus("the new settings", func(s report.Status) bool { return s.Ready && s.AS == lab.East && s.Differences == nil })
		s.Wait(m.Name+" to take the peer for internal", func() error {
			if guards(m) {
				return errors.New("it guards the link")
			}
			return nil
		})
	}
	s.neverTwice(stream)
	equal(t, "a new label is in the new range", pw.LabelRange{Lo: 500, Hi: 599}.Contains(newLabel()), true)
}

func TestTheSecretChangesMemberByMember(t *testing.T) {
	s := newSite(t, 3, 0, 1)
	old, next := s.farPE.Run("cluster keygen"), s.farPE.Run("cluster keygen")
	give := func(m *lab.PE, secrets string) string { return s.File(m.Name+".key", secrets) }
	for _, m := range s.cluster {
		m.Flags = append(m.Flags, "--cluster-key-file", give(m, old))
	}
	s.up()
	leader := s.leader(s.cluster)
	follower := s.cluster.without(leader)[0]
	accepts := func(count int) func(report.Member) bool {
		return func(m report.Member) bool { return len(m.Secrets) == count }
	}

	stream, terms := s.flowing(0), s.terms()
	give(follower, "not a secret")
	s.waitMember(leader, follower, "to report its file", func(m report.Member) bool { return strings.Contains(m.KeyFileFault, "not a cluster secret") })
	give(follower, next+old)
	follower.Restart()
	s.waitMember(leader, follower, "to accept both", accepts(2))
	expectFinding(t, runDoctor(leader), "settings", doctor.Warning, "more than one cluster secret", follower.Name)

	// A member keeps the old secret, without being told to, for as long as another needs it.
	for _, m := range slices.Concat(machines{leader}, s.cluster.without(leader)) {
		give(m, next)
		s.waitLogged(m, "the cluster key file has changed", 1)
		s.retry(follower, "pw set near0 --description", m.Name)
	}
	for _, m := range s.cluster {
		s.waitMember(leader, m, "to accept only the new secret", accepts(1))
	}
	follower.Restart()
	s.waitVoters(s.cluster)
	s.neverTwice(stream)
	equal(t, "takeovers", s.terms()-terms, 0)

	follower.Stop()
	s.Must(os.RemoveAll(follower.DataDir))
	give(follower, old)
	refuses(t, "the old secret", follower.Exec(binary, follower.RunArgs()...), 1, "secret")
}
