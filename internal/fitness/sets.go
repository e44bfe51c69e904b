package fitness

import (
	"cmp"
	"slices"
)

func has[T cmp.Ordered](sorted []T, item T) bool {
	_, found := slices.BinarySearch(sorted, item)
	return found
}

// union returns all of own, and those of the leader's that are not among the checked.
func union[T cmp.Ordered](own, leaders, checked []T) map[T]bool {
	set := map[T]bool{}
	for _, item := range own {
		set[item] = true
	}
	for _, item := range leaders {
		if !has(checked, item) {
			set[item] = true
		}
	}
	return set
}
