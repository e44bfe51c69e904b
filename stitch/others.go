package stitch

import (
	"maps"
	"slices"
)

// OtherProgram is a tc filter or a TCX program of someone else's that may keep an interface's packets from ours.
type OtherProgram struct {
	Interface   string
	Description string // such as "another tc filter (u32, priority 1)"
	RunsFirst   bool   // It gets the packets before our program.
	TakesAll    bool   // It is sure to hand none of them on.
	// Unguarded says that it runs first on a border link whose labels AF_MPLS accepts, so that they may be switched unchecked.
	Unguarded bool
}

// OtherPrograms examines the interfaces that have a program of ours, in the calling thread's
// network namespace. It needs the privileges that Open needs, and changes nothing.
func OtherPrograms() ([]OtherProgram, error) {
	var c cleanup
	defer c.run()
	k, err := openReader(false, &c)
	if err != nil {
		return nil, err
	}
	links, _, err := listLinks(k.netlink, k.mpls)
	if err != nil {
		return nil, err
	}
	var others []OtherProgram
	for _, index := range slices.Sorted(maps.Keys(links)) {
		listed, err := k.listClassifiers(index)
		if err != nil {
			return nil, err
		}
		others = append(others, otherProgramsOn(links[index], listed)...)
	}
	return others, nil
}

func otherProgramsOn(l *link, listed classifiers) (others []OtherProgram) {
	first := slices.IndexFunc(listed, classifier.isOurs)
	if first < 0 {
		return nil
	}
	r := roleOf(listed[first].name)
	for i, c := range listed.before(classifier.isMain) {
		if !c.mayHide(r) {
			continue
		}
		runsFirst := i < first
		others = append(others, OtherProgram{
			Interface: l.name, Description: c.String(), RunsFirst: runsFirst, TakesAll: c.hides(r),
			Unguarded: runsFirst && r == borderRole && l.mplsInput,
		})
	}
	return slices.Compact(others) // The filters of one priority may all have the same description.
}
