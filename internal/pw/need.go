package pw

// Need is what a circuit needs of the machine that forwards it.
type Need struct {
	// Port is a pseudowire's customer port. A cross-connect has none.
	Port string
	// Peers is those of a cross-connect, which needs both, or of a pseudowire's paths, which
	// needs either. The second is zero for a pseudowire with one path, and both for one with none.
	Peers [2]RouterID
	// Disturbed says that the circuit loses frames when another member of the cluster takes over.
	Disturbed bool
}
