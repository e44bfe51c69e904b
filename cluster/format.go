package cluster

import (
	"errors"
	"fmt"
)

// Format numbers a layout of stored or transmitted data, from 1. A program
// that reads one format also reads every earlier one.
type Format uint8

// The formats of this package's log entries, snapshots, backups and protocol.
// An entry or a stream is marked with the oldest format that can express it.
const (
	firstFormat  Format = 1
	raisedFormat Format = 2 // adds entryFormats and blockFormats, and nothing else
	latestFormat        = raisedFormat
)

// formats is the two numbers on which the members must agree.
type formats struct {
	Cluster Format `json:"cluster"` // of this package
	Records Format `json:"records"` // of the caller's records
}

// firstRelease is what the first release reads, and what every cluster starts with.
var firstRelease = formats{Cluster: firstFormat, Records: firstFormat}

func (f formats) String() string {
	return fmt.Sprintf("cluster format %d and record format %d", f.Cluster, f.Records)
}

// covers reports whether a program that reads f can read o.
func (f formats) covers(o formats) bool { return f.Cluster >= o.Cluster && f.Records >= o.Records }

func lowest(a, b formats) formats {
	return formats{Cluster: min(a.Cluster, b.Cluster), Records: min(a.Records, b.Records)}
}

func highest(a, b formats) formats {
	return formats{Cluster: max(a.Cluster, b.Cluster), Records: max(a.Records, b.Records)}
}

// encode returns the body of an entryFormats or a blockFormats.
func (f formats) encode() []byte { return []byte{byte(f.Cluster), byte(f.Records)} }

func decodeFormats(b []byte) (formats, error) {
	if len(b) != 2 {
		return formats{}, fmt.Errorf("the formats take %d bytes, not 2", len(b))
	}
	f := formats{Cluster: Format(b[0]), Records: Format(b[1])}
	if f.Cluster < raisedFormat || f.Records < firstFormat {
		return formats{}, fmt.Errorf("no cluster can be raised to %v", f)
	}
	return f, nil
}

var errNewer = errors.New("written by a newer version of mspw")

// checkFormat returns an error unless a reader of formats up to latest knows the one found.
func checkFormat(found int, latest Format) error {
	switch {
	case found > int(latest):
		return fmt.Errorf("%w (format %d; this one reads up to format %d)", errNewer, found, latest)
	case found < int(firstFormat):
		return fmt.Errorf("unknown format %d", found)
	}
	return nil
}
