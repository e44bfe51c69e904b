package stitch

import (
	"slices"

	"github.com/mspw/mspw/internal/pw"
)

// ForeignLabels returns, in order, the labels that have another program's AF_MPLS route
// in the calling thread's network namespace. It needs no privileges and changes nothing.
func ForeignLabels() ([]pw.Label, error) {
	m, err := openMPLS(false)
	if m == nil {
		return nil, err
	}
	defer m.close()
	routes, err := m.dump(false)
	labels := make([]pw.Label, len(routes))
	for i, r := range routes {
		labels[i] = r.in
	}
	slices.Sort(labels)
	return labels, err
}
