package node

import (
	"context"
	"encoding/json"
	"fmt"
	"iter"
	"slices"

	"github.com/mspw/mspw/cluster"
	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/record"
	"github.com/mspw/mspw/internal/report"
)

// Every member uses the settings that the records hold, whatever its own flags say. The leader changes
// them once all members have the same other ones. So one member's mistake changes nothing for the PE.

var settingsKey = cluster.Key{Table: cluster.Table(record.Settings)}

// ownSettings returns what this member's flags say.
func (c *Config) ownSettings() *report.Settings {
	return &report.Settings{
		AS: c.AS, Labels: c.Labels, PopLabels: slices.Compact(slices.Sorted(slices.Values(c.PopLabels))),
		Transit: c.Transit, GracefulRestart: config.Duration(c.GracefulRestart),
	}
}

// storedSettings returns nil if the records have none, as while a member is of the first release.
func storedSettings(records iter.Seq2[cluster.Key, []byte]) (*report.Settings, error) {
	for key, value := range records {
		if key == settingsKey {
			return decodeSettings(value)
		}
	}
	return decodeSettings(nil)
}

func decodeSettings(value []byte) (s *report.Settings, err error) {
	if value != nil {
		err = json.Unmarshal(value, &s)
	}
	if err != nil {
		return nil, fmt.Errorf("read the record of settings: %w", err)
	}
	return s, nil
}

// followSettings puts in force the settings that a follower's event brings. It reports whether there were any.
func (n *node) followSettings(event cluster.Event) (changed bool, err error) {
	var stored *report.Settings
	if event.Records != nil {
		stored, err = storedSettings(event.Records)
		changed = true
	}
	for _, c := range event.Changes {
		if c.Key == settingsKey {
			stored, err = decodeSettings(c.Value)
			changed = true
		}
	}
	if changed && err == nil {
		n.useSettings(stored)
	}
	return changed, err
}

// useSettings puts settings in force on this machine, or its own if they are nil.
func (n *node) useSettings(s *report.Settings) {
	if s == nil {
		s = n.ownSettings()
	}
	n.settings.Store(s)
	if !n.Witness {
		_ = n.plane.SetLabels(s.Labels, s.PopLabels) // replaceEntries tries again, and reports a refusal.
	}
}

// replaceEntries makes the kernel hold these entries and no others. An old entry may have stood in the way of a pop label.
func (n *node) replaceEntries(f *pw.Forwarding) {
	n.logRefusal(n.plane.Replace(f))
	s := n.settings.Load()
	n.logRefusal(n.plane.SetLabels(s.Labels, s.PopLabels))
}

// allAgree reports whether every member that can serve, dead ones too, is known to have this member's settings.
func (n *node) allAgree() bool {
	own, members := n.ownSettings(), n.members()
	for _, m := range n.cluster.Members() {
		said := members[m.Name]
		if !said.Self && !said.Witness && !own.Equal(said.Settings) {
			return false
		}
	}
	return true
}

// chooseSettings puts in force the settings with which the leader runs the PE.
func (l *leader) chooseSettings(records iter.Seq2[cluster.Key, []byte]) (err error) {
	l.storedSettings, err = storedSettings(records)
	if err != nil {
		return err
	}
	if l.allAgree() {
		l.useSettings(l.ownSettings())
	} else {
		l.useSettings(l.storedSettings)
	}
	l.storeSettings()
	return nil
}

// storeSettings commits the settings in force, if they are new and every member can read them.
func (l *leader) storeSettings() {
	inForce := l.settings.Load()
	if inForce.Equal(l.storedSettings) || !record.Format(l.term.RecordFormat()).HasTable(record.Settings) {
		return
	}
	value, err := json.Marshal(inForce)
	if err != nil {
		l.term.End(err)
		return
	}
	l.term.Commit([]cluster.Change{{Key: settingsKey, Value: value}}) // If it fails, the term ends.
	l.storedSettings = inForce
}

// followAgreedSettings has the PE loaded again, as in a graceful restart, once all members have the same new settings.
func (l *leader) followAgreedSettings(ctx context.Context) {
	if l.settings.Load().Equal(l.ownSettings()) || l.term.Suspended() || !l.allAgree() {
		return
	}
	var saved <-chan struct{}
	err := l.call(ctx, func() { saved = l.loop.Barrier() })
	if err == nil {
		err = l.await(ctx, saved)
	}
	if err == nil {
		l.Log.Info("every member has the same new settings, so the PE now uses them", "settings", l.ownSettings().Flags())
		l.reload()
	}
}

// differences describes each setting of a member that is not the one in force. A member knows those once it has caught up.
func (n *node) differences() []string {
	if !n.caughtUp.Load() {
		return nil
	}
	return report.Differences(n.settings.Load(), n.memberReports())
}

func (s *sharer) logDifferences() {
	differences := s.differences()
	if len(differences) > 0 && !slices.Equal(differences, s.loggedDifferences) {
		s.Log.Warn("the members' settings differ", "differences", differences)
	}
	s.loggedDifferences = differences
}
