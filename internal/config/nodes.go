package config

import "go.yaml.in/yaml/v4"

const nullTag = "!!null"

func isNull(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.ShortTag() == nullTag }

// nodes makes the nodes that the YAML library would, and uses them again for each item of a long list.
type nodes struct {
	all  []*yaml.Node
	used int
}

func (ns *nodes) node(kind yaml.Kind, line int, content ...*yaml.Node) *yaml.Node {
	if ns.used == len(ns.all) {
		ns.all = append(ns.all, new(yaml.Node))
	}
	n := ns.all[ns.used]
	ns.used++
	n.Kind, n.Tag, n.Value, n.Line, n.Content = kind, "!!str", "", line, append(n.Content[:0], content...)
	return n
}

// pair makes a mapping of one key.
func (ns *nodes) pair(key, value *yaml.Node) *yaml.Node {
	return ns.node(yaml.MappingNode, key.Line, key, value)
}

// reuse takes back every node.
func (ns *nodes) reuse() { ns.used = 0 }

// clone returns a copy of n that outlasts reuse.
func clone(n *yaml.Node) *yaml.Node {
	c := *n
	c.Content = make([]*yaml.Node, len(n.Content))
	for i, child := range n.Content {
		c.Content[i] = clone(child)
	}
	return &c
}
