package record

// Format numbers the layout of all records: their fields, their tables and the
// keys of the provisioning. A new format only adds to the one before it. The
// leader writes the newest that every member of its cluster reads.
// docs/storage.md says how to add one.
type Format uint8

// The formats.
const (
	// FirstFormat is that of the first release.
	FirstFormat Format = 1
	// SecondFormat adds the tunnel echo, what is known of each peer's liveness, path summaries, VCCV BFD and the settings in force.
	SecondFormat Format = 2
	// LatestFormat is the newest that this program reads.
	LatestFormat = SecondFormat
)

// tableFormats has the format that introduced each table.
var tableFormats = [...]Format{
	Peers:            FirstFormat,
	Routes:           FirstFormat,
	Pseudowires:      FirstFormat,
	Switches:         FirstFormat,
	PseudowireStates: FirstFormat,
	CrossConnects:    FirstFormat,
	PeerAddresses:    FirstFormat,
	Counters:         FirstFormat,
	PeerStates:       SecondFormat,
	Settings:         SecondFormat,
}

// LastTable is the highest table that this program knows.
const LastTable = Table(len(tableFormats) - 1)

// HasTable reports whether records of the format may be in the table.
func (f Format) HasTable(t Table) bool {
	return t >= Peers && t <= LastTable && tableFormats[t] <= f
}
