package doctor

import (
	"slices"
	"strings"

	"github.com/mspw/mspw/internal/report"
)

var noCluster = findings{found(Skipped, "no other member is known")}

func names(members []report.Member, matches func(report.Member) bool) (list []string) {
	for _, m := range members {
		if matches(m) {
			list = append(list, m.Name)
		}
	}
	return list
}

// quorum says what the crash of one more member would cost.
func (m *machine) quorum() findings {
	if len(m.members) < 2 {
		return noCluster
	}
	voters := names(m.members, func(m report.Member) bool { return m.Voter })
	live := names(m.members, func(m report.Member) bool { return m.Voter && m.Alive })
	able := names(m.members, func(m report.Member) bool { return m.Voter && m.Alive && !m.Witness })
	absent := strings.Join(names(m.members, func(m report.Member) bool { return !m.Voter || !m.Alive }), ", ")
	majority := len(voters)/2 + 1
	dead := strings.Join(names(m.members, func(m report.Member) bool { return m.Voter && !m.Alive }), ", ")
	switch {
	case len(voters) == 1 && len(live) == 0:
		return findings{found(Failed, "%s is the only voter, and is out of reach; its kernel may still be forwarding", dead).withRemedy("start or reconnect %s", dead)}
	case len(live) < majority:
		return findings{found(Failed, "only %d of %d voters are in reach, which is no quorum", len(live), len(voters)).
			withRemedy("start or reconnect %s; if they are gone for good, see `mspw cluster recover`", dead)}
	case len(voters) == 1:
		return findings{found(Warning, "%s is the only voter, and no other member could take over if it crashed", voters[0]).
			withRemedy("start %s, or wait until it has caught up", absent)}
	case len(live) == majority && absent == "":
		return findings{found(Warning, "there are two voters, so %s; a clean stop of either costs nothing", m.costOfACrash()).
			withRemedy("add a third vote, on any machine: mspw run --witness; --without-quorum forward outlives only the follower")}
	case len(live) == majority:
		return findings{found(Warning, "%d of %d voters are in reach, so %s", len(live), len(voters), m.costOfACrash()).
			withRemedy("start or reconnect %s", absent)}
	case len(able) < 2:
		return findings{found(Warning, "only witnesses could take over if the leader crashed, and they never serve").
			withRemedy("start or add a member that is no witness")}
	}
	return findings{found(OK, "%d of %d voters are in reach, so any one may crash", len(live), len(voters))}
}

// costOfACrash describes a crash in a cluster that has no vote to spare.
func (m *machine) costOfACrash() string {
	forwards := slices.ContainsFunc(m.members, func(m report.Member) bool { return m.Leader && m.WithoutQuorum == report.Forward })
	if forwards {
		return "a crash of the leader stops all traffic until it is back, and a crash of another makes the PE read-only"
	}
	return "a crash of any one loses the quorum, and stops all traffic until it is back"
}

// memberSettings looks for members whose flags are not those in force, and for a change of the secret that is unfinished.
func (m *machine) memberSettings() (fs findings) {
	if len(m.members) < 2 {
		return noCluster
	}
	for _, difference := range m.status.Differences {
		fs = append(fs, found(Warning, "%s", difference).
			withRemedy("give every member the same; the PE changes a setting once all its members have the new one"))
	}
	for _, member := range m.members {
		if member.KeyFileFault != "" {
			fs = append(fs, found(Warning, "%s could not start again: %s", member.Name, member.KeyFileFault))
		}
	}
	forwarding := names(m.members, func(m report.Member) bool { return m.WithoutQuorum == report.Forward })
	stopping := names(m.members, func(m report.Member) bool { return m.WithoutQuorum == report.Stop })
	if forwarding != nil && stopping != nil {
		fs = append(fs, found(Warning, "--without-quorum is forward on %s and stop on %s, so what happens depends on which leads",
			strings.Join(forwarding, ", "), strings.Join(stopping, ", ")).withRemedy("give every member the same"))
	}
	if changing := names(m.members, func(m report.Member) bool { return len(m.Secrets) > 1 }); changing != nil {
		fs = append(fs, found(Warning, "more than one cluster secret is accepted by %s", strings.Join(changing, ", ")).
			withRemedy("give every member the new secret, and then take the old one out of each key file"))
	}
	if silent := names(m.members, func(m report.Member) bool { return m.Settings == nil && !m.Witness }); silent != nil {
		return fs.capped().orElse(found(Skipped, "the settings of %s are not known: it is down, or of the first release", strings.Join(silent, ", ")))
	}
	return fs.capped().orElse(found(OK, "every member has the settings that are in force"))
}

// memberFitness looks for members that would forward less than all if they led.
func (m *machine) memberFitness() (fs findings) {
	if len(m.members) < 2 {
		return noCluster
	}
	for _, member := range m.members {
		if f := member.Fitness; f != nil && f.Faults() > 0 {
			fs = append(fs, found(Warning, "%s has %d of %d tunnels and %d of %d customer ports", member.Name, f.Tunnels.Up, f.Tunnels.Total, f.Ports.Up, f.Ports.Total).
				withRemedy("see `mspw cluster members`, and check that machine's links and routes"))
		}
	}
	return fs.orElse(found(OK, "no member is known to lack a tunnel or a customer port"))
}

// secondPath looks for members that the leader hears only on the members' own network.
func (m *machine) secondPath() findings {
	if len(m.members) < 2 {
		return noCluster
	}
	onePath := names(m.members, func(m report.Member) bool { return !m.Leader && m.Fitness != nil && !m.SecondPath })
	if onePath != nil {
		return findings{found(Warning, "the leader hears %s only at its cluster address, so an outage there of 300 ms stops the attachment circuits", strings.Join(onePath, ", ")).
			withRemedy("keep the cluster addresses on a network apart from the core, and let the members reach each other's core or loopback addresses on UDP")}
	}
	return findings{found(OK, "the leader also hears each live follower over the core, witnesses apart")}
}
