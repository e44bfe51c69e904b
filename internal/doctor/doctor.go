// Package doctor checks that a machine can be a PE, and says how to fix what is wrong.
package doctor

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/mspw/mspw/internal/api"
	"github.com/mspw/mspw/internal/node"
	"github.com/mspw/mspw/internal/report"
)

// Result is how a check came out.
type Result string

// The results.
const (
	OK      Result = "ok"
	Skipped Result = "skipped" // something that it needs is not known
	Warning Result = "warning" // pseudowires can work, but may suffer
	Failed  Result = "failed"
)

// Finding is one thing that a check found.
type Finding struct {
	Check  string `json:"check"`
	Result Result `json:"result"`
	Detail string `json:"detail"`
	Remedy string `json:"remedy,omitzero"`
}

func found(result Result, format string, args ...any) Finding {
	return Finding{Result: result, Detail: fmt.Sprintf(format, args...)}
}

func (f Finding) withRemedy(format string, args ...any) Finding {
	f.Remedy = fmt.Sprintf(format, args...)
	return f
}

// findings is what one check found.
type findings []Finding

// orElse returns the faults that were found, or ok if there are none.
func (fs findings) orElse(ok Finding) findings {
	if len(fs) == 0 {
		return findings{ok}
	}
	return fs
}

// machine is what is being checked.
type machine struct {
	node.Config
	status    *report.Status // nil unless the daemon answered
	daemonErr error          // why it did not

	members     []report.Member
	peers       []report.Peer
	pseudowires []report.Pseudowire
	switches    []report.Switch
}

// concern says which members a check applies to.
type concern uint8

const (
	anyMember  concern = iota
	forwarding         // A witness is spared these.
)

type check struct {
	name     string
	concerns concern
	run      func() findings
}

func (m *machine) checks() []check {
	return []check{
		{"kernel", forwarding, kernelVersion},
		{"privileges", forwarding, privileges},
		{"data-plane", forwarding, m.dataPlane},
		{"tc", forwarding, otherPrograms},
		{"sysctls", forwarding, m.sysctls},
		{"disk", anyMember, m.disk},
		{"router-id", forwarding, m.routerID},
		{"ldp-port", forwarding, m.ldpPort},
		{"labels", forwarding, m.labels},
		{"daemon", anyMember, m.daemon},
		{"quorum", anyMember, m.quorum},
		{"settings", anyMember, m.memberSettings},
		{"fitness", anyMember, m.memberFitness},
		{"second-path", anyMember, m.secondPath},
		{"md5", forwarding, m.md5},
		{"tunnels", anyMember, m.tunnels},
		{"mtu", forwarding, m.mtu},
		{"echo", anyMember, m.echo},
		{"bfd", anyMember, m.bfd},
		{"backups", anyMember, m.backups},
	}
}

// Run checks the machine for a daemon with these settings. If a daemon is running, its own settings are used instead.
// It may load kernel modules, and changes nothing else.
func Run(ctx context.Context, settings node.Config) (all []Finding) {
	m := &machine{Config: settings}
	m.daemonErr = m.queryDaemon(ctx)
	for _, check := range m.checks() {
		if m.Witness && check.concerns == forwarding {
			continue
		}
		for _, f := range check.run() {
			f.Check = check.name
			all = append(all, f)
		}
	}
	return all
}

func (m *machine) queryDaemon(ctx context.Context) error {
	daemon := api.NewClient(m.Socket)
	status, err := daemon.Status(ctx)
	if err != nil {
		return err
	}
	m.status = &status
	m.RouterID = status.RouterID
	if status.LabelRange.Hi != 0 {
		m.Labels = status.LabelRange
	}
	m.Witness = status.Witness
	var errs [5]error
	if !m.Witness {
		errs[0] = m.Dataplane.UnmarshalText([]byte(status.Dataplane))
	}
	m.peers, errs[1] = daemon.Peers(ctx, report.Filter{})
	m.pseudowires, errs[2] = daemon.Pseudowires(ctx, report.Filter{})
	m.switches, errs[3] = daemon.Switches(ctx, report.Filter{})
	m.members, errs[4] = daemon.Members(ctx)
	return errors.Join(errs[:]...)
}

func (m *machine) daemon() (fs findings) {
	switch {
	case errors.Is(m.daemonErr, api.ErrNoDaemon):
		return findings{found(Skipped, "none is running at %s", m.Socket)}
	case m.daemonErr != nil:
		return findings{found(Failed, "%v", m.daemonErr)}
	case !m.status.Ready || m.status.Stale:
		return findings{found(Failed, "it is not ready: %s", m.status.Reason).withRemedy("see its log, and `mspw cluster members`")}
	}
	if i := slices.IndexFunc(m.peers, func(p report.Peer) bool { return p.State == report.Down }); i >= 0 {
		fs = append(fs, found(Warning, "peer %s is down: %s", m.peers[i].Address, m.peers[i].Reason).withRemedy("see `mspw peer list --state down`"))
	}
	if i := slices.IndexFunc(m.pseudowires, func(w report.Pseudowire) bool { return w.State == report.Down }); i >= 0 {
		fs = append(fs, found(Warning, "pseudowire %s is down: %s", m.pseudowires[i].Name, m.pseudowires[i].Reason).withRemedy("see `mspw pw list --state down`"))
	}
	return fs.orElse(found(OK, "it is ready, as the %s, and no peer or pseudowire is down", m.status.Role))
}
