package stitch

import (
	"fmt"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const (
	kindTCX = "tcx"
	kindBPF = "bpf"
)

// classifier is a TCX program or a tc filter on an interface's ingress. It may be ours or another program's.
type classifier struct {
	filterPlace        // TCX programs have priority zero, and are given every protocol
	kind        string // kindTCX, or a filter's kind, such as "u32"
	name        string // of its eBPF program, if it has one
	program     ebpf.ProgramID
	matches     matching
	verdict     verdict
}

// matching says which packets of its protocol a classifier acts on.
type matching uint8

const (
	matchesSome matching = iota // or we cannot tell
	matchesAll
	matchesNone // It runs only in the card, or is only a priority's heading or a hash table.
)

// verdict says what becomes of a packet that a classifier acts on.
type verdict uint8

const (
	verdictUnknown  verdict = iota
	verdictContinue         // The next classifier gets it, unless it exceeds a policer's rate.
	verdictDrop
	verdictTake // It goes to the kernel or to another interface, and no later classifier gets it.
)

func (c classifier) String() string {
	program := fmt.Sprintf("id %d", c.program)
	if c.name != "" {
		program = fmt.Sprintf("%q, id %d", c.name, c.program)
	}
	switch {
	case c.kind == kindTCX:
		return fmt.Sprintf("another TCX program (%s)", program)
	case c.program != 0:
		return fmt.Sprintf("another tc filter (bpf %s, priority %d)", program, c.priority)
	}
	return fmt.Sprintf("another tc filter (%s, priority %d)", c.kind, c.priority)
}

func (c classifier) isOurs() bool { return isOurs(c.name) }

// isMain reports whether this is the filter that every version of mspw looks for.
func (c classifier) isMain() bool { return c.isOurs() && c.priority == filterPriority }

// isFront reports whether this is a second attachment of our program, made to get ahead of another program.
func (c classifier) isFront() bool { return c.isOurs() && c.priority != filterPriority }

// seesAllFor reports whether the classifier is given every packet that a role's program forwards.
func (c classifier) seesAllFor(r role) bool {
	return c.protocol == unix.ETH_P_ALL || c.protocol == unix.ETH_P_MPLS_UC && r != customerRole
}

// seesAnyFor reports whether the classifier is given any packet that a role's program must have.
func (c classifier) seesAnyFor(r role) bool {
	// The kernel strips priority tags and switches the label under them, so a border's program must check those too.
	seesTags := c.protocol == unix.ETH_P_8021Q || c.protocol == unix.ETH_P_8021AD
	return c.seesAllFor(r) || r == customerRole || r == borderRole && seesTags
}

// hides reports whether the classifier is sure to keep every packet from a role's program that runs after it.
func (c classifier) hides(r role) bool {
	isFinal := c.verdict == verdictDrop || c.verdict == verdictTake
	return c.seesAllFor(r) && c.matches == matchesAll && isFinal
}

// mayHide reports whether a role's program should run before the classifier. It should not run
// before a mirror or a policer that hands packets on, or an access list: the operator means those to see our packets.
func (c classifier) mayHide(r role) bool {
	switch {
	case c.isOurs(), c.matches == matchesNone, !c.seesAnyFor(r), c.verdict == verdictContinue:
		return false
	case c.verdict == verdictDrop:
		return c.hides(r)
	}
	return true
}

// classifiers are those of one interface, in the order in which they get a packet.
type classifiers []classifier

// listClassifiers returns the TCX programs and the tc filters on an interface's ingress.
func (k *kernel) listClassifiers(index int) (classifiers, error) {
	filters, err := k.listFilters(index, netlink.HANDLE_MIN_INGRESS)
	if err != nil {
		return nil, err
	}
	if k.tcx == nil {
		return filters, nil
	}
	programs, err := k.tcx.list(index)
	return append(programs, filters...), err
}

func (cs classifiers) where(wanted func(classifier) bool) (matching classifiers) {
	for _, c := range cs {
		if wanted(c) {
			matching = append(matching, c)
		}
	}
	return matching
}

// before returns the classifiers that run before the first that is wanted, or all of them if there is none.
func (cs classifiers) before(wanted func(classifier) bool) classifiers {
	if i := slices.IndexFunc(cs, wanted); i >= 0 {
		return cs[:i]
	}
	return cs
}

// thatMayHide returns the other programs' classifiers that a role's program should run before.
func (cs classifiers) thatMayHide(r role) classifiers {
	return cs.where(func(c classifier) bool { return c.mayHide(r) })
}

func (cs classifiers) atPriority(priority uint16) classifiers {
	return cs.where(func(c classifier) bool { return c.priority == priority })
}

func (cs classifiers) tcxPrograms() (ids []ebpf.ProgramID) {
	for _, c := range cs {
		if c.kind == kindTCX {
			ids = append(ids, c.program)
		}
	}
	return ids
}
