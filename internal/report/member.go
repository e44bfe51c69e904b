package report

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
)

// Member is one machine of the cluster. A member of the first release, or one that has not been heard, has only the first five fields.
type Member struct {
	Name    string `json:"name"`
	Address string `json:"address"`
	Voter   bool   `json:"voter"`
	Leader  bool   `json:"leader"`
	Alive   bool   `json:"alive"`

	Version       string        `json:"version,omitzero"`
	Witness       bool          `json:"witness,omitzero"`
	Stopped       bool          `json:"stopped,omitzero"`  // it is being stopped, or was stopped cleanly
	Fitness       *Fitness      `json:"fitness,omitzero"`  // of a live member that has caught up, and is no witness
	Settings      *Settings     `json:"settings,omitzero"` // its own, which may not be those in force
	WithoutQuorum WithoutQuorum `json:"without_quorum,omitzero"`
	// SecondPath says that the member that answers hears this one also apart from the members' own network.
	SecondPath bool `json:"second_path,omitzero"`
	// Secrets has a fingerprint of each secret that it accepts, the newest first.
	Secrets []string `json:"secrets,omitempty"`
	// KeyFileFault says why it cannot use what its key file now holds.
	KeyFileFault string `json:"key_file_fault,omitzero"`
}

// Fitness is how much of what a leader needs works on one machine. A customer port that a follower holds down counts as working.
type Fitness struct {
	Tunnels Count `json:"tunnels"`
	Ports   Count `json:"ports"`
	// These name the first ten of each that do not work.
	UnreachedPeers []pw.RouterID `json:"unreached_peers,omitempty"`
	FailedPorts    []string      `json:"failed_ports,omitempty"`
}

// Faults returns the number of tunnels and ports that do not work.
func (f *Fitness) Faults() int { return f.Tunnels.Total - f.Tunnels.Up + f.Ports.Total - f.Ports.Up }

// WithoutQuorum is what a leader does when it has lost its quorum.
type WithoutQuorum string

// The choices.
const (
	Stop    WithoutQuorum = "stop"
	Forward WithoutQuorum = "forward"
)

// UnmarshalText reads a choice, in any letter case.
func (w *WithoutQuorum) UnmarshalText(text []byte) error {
	choice := WithoutQuorum(strings.ToLower(string(text)))
	if choice != Stop && choice != Forward {
		return fmt.Errorf("%q is neither %s nor %s", text, Stop, Forward)
	}
	*w = choice
	return nil
}

// Settings is the flags of mspw run that describe the PE and not one machine. The records hold those in force.
type Settings struct {
	AS              pw.ASN          `json:"as,omitzero"`
	Labels          pw.LabelRange   `json:"labels"`
	PopLabels       []pw.Label      `json:"pop_labels,omitempty"` // in order
	Transit         bool            `json:"transit"`
	GracefulRestart config.Duration `json:"graceful_restart"`
}

// Flags returns the settings in the words of the command line, always in the same order.
func (s *Settings) Flags() []string {
	as := "none"
	if s.AS != 0 {
		as = fmt.Sprint(s.AS)
	}
	var popLabels []string
	for _, label := range s.PopLabels {
		popLabels = append(popLabels, fmt.Sprint(label))
	}
	gracefulRestart := "off"
	if s.GracefulRestart != 0 {
		gracefulRestart = s.GracefulRestart.String()
	}
	return []string{
		"--as " + as,
		"--labels " + s.Labels.String(),
		"--pop-labels " + cmp.Or(strings.Join(popLabels, ","), "none"),
		"--transit=" + strconv.FormatBool(s.Transit),
		"--graceful-restart " + gracefulRestart,
	}
}

// Equal reports whether two settings are the same. Nil equals nothing.
func (s *Settings) Equal(other *Settings) bool {
	return s != nil && other != nil && slices.Equal(s.Flags(), other.Flags())
}

// Differences describes each of the members' settings that is not the one in force.
func Differences(inForce *Settings, members []Member) (differences []string) {
	wanted := inForce.Flags()
	for _, m := range members {
		if m.Settings == nil {
			continue
		}
		for i, flag := range m.Settings.Flags() {
			if flag != wanted[i] {
				differences = append(differences, fmt.Sprintf("%s has %s, and the PE uses %s", m.Name, flag, wanted[i]))
			}
		}
	}
	return differences
}
