package sim

import "github.com/mspw/mspw/internal/pw"

// disjointPaths returns how many paths with no S-PE in common a pseudowire could
// have, up to two. It is a maximum flow, in which each S-PE carries one unit.
func (w *world) disjointPaths(c *circuit) (paths int) {
	source, target := c.ends[0], c.ends[1]
	if source.id < target.id {
		source, target = target, source
	}
	type vertex struct {
		*node
		out bool
	}
	capacity, next := map[[2]vertex]int{}, map[vertex][]vertex{}
	add := func(a, b vertex) {
		capacity[[2]vertex{a, b}], next[a], next[b] = 1, append(next[a], b), append(next[b], a)
	}
	service := pw.Service{Source: source.id, Target: target.id, ID: c.configs[0].ID}
	sends := func(p *node, l *link) bool {
		return l != nil && !l.cut && p.pe.Available(l.other(p).id, service) >= c.configs[0].Bandwidth
	}
	for _, p := range w.core {
		add(vertex{p, false}, vertex{p, true})
	}
	for _, l := range w.links {
		for _, p := range l.ends {
			// An S-PE whose peer is the target sends nowhere else.
			if last := p.links[target.id]; sends(p, l) && sends(l.other(p), l) && (p == source || last == l || !sends(p, last)) {
				add(vertex{p, true}, vertex{l.other(p), false})
			}
		}
	}
	var augment func(v vertex, seen map[vertex]bool) bool
	augment = func(v vertex, seen map[vertex]bool) bool {
		seen[v] = true
		if v == (vertex{target, false}) {
			return true
		}
		for _, u := range next[v] {
			if capacity[[2]vertex{v, u}] > 0 && !seen[u] && augment(u, seen) {
				capacity[[2]vertex{v, u}]--
				capacity[[2]vertex{u, v}]++
				return true
			}
		}
		return false
	}
	for paths < 2 && augment(vertex{source, true}, map[vertex]bool{}) {
		paths++
	}
	return paths
}
