package main

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/report"
)

const (
	defaultPings    = 5
	defaultInterval = 200 * time.Millisecond
	minInterval     = 10 * time.Millisecond // half the rate at which a PE answers
)

// series is how often a ping is repeated.
type series struct {
	Count    uint16          `json:"count"`
	Interval config.Duration `json:"interval"`
}

// pings is the outcome of a series.
type pings struct {
	Name     string       `json:"name"`
	Sent     int          `json:"sent"`
	Received int          `json:"received"` // the answers that tell of no fault
	Probes   []report.Hop `json:"probes"`
}

func probeFlags(own map[string]string) []cli.Flag {
	usage := map[string]string{
		"backup":     "probe the backup path, not the active one",
		"path":       "probe the path with this `NUMBER`, counting from 1 as pw show lists them",
		"hop":        "go no further than the PE with this `NUMBER`, counting from 1 (default: the far end)",
		"size":       "pad each probe to an IP packet of this many `BYTES`, to test the core's MTU",
		"timeout":    "the `TIME` to wait for each answer (default: " + report.DefaultProbeTimeout.String() + ")",
		"reply-mode": "the `WAY` that answers come back: pseudowire or ip (default: pseudowire)",
	}
	maps.Copy(usage, own)
	return fieldFlags(slices.Concat(config.Fields(&series{}), config.Fields(&report.Probe{})), usage)
}

func readProbe(c *cli.Context) (probe report.Probe, err error) {
	if err := readArg(&probe.Name, c.Args().First()); err != nil {
		return probe, err
	}
	if _, err := readFlags(c, config.Fields(&probe)[1:]); err != nil {
		return probe, err
	}
	if err := probe.Validate(); err != nil {
		return probe, usagef("--%w", err)
	}
	return probe, nil
}

func pingCommand() *cli.Command {
	return &cli.Command{
		Name: "ping", Usage: "probe a pseudowire's far end through the data path, and fail unless every probe is answered", ArgsUsage: "NAME",
		Flags: probeFlags(map[string]string{
			"count":    fmt.Sprintf("the `NUMBER` of probes (default: %d)", defaultPings),
			"interval": fmt.Sprintf("the least `TIME` between probes (default: %v)", defaultInterval),
		}),
		Action: ping,
	}
}

func ping(c *cli.Context) error {
	probe, err := readProbe(c)
	if err != nil {
		return err
	}
	s := series{defaultPings, config.Duration(defaultInterval)}
	if _, err := readFlags(c, config.Fields(&s)); err != nil {
		return err
	}
	if s.Count == 0 || time.Duration(s.Interval) < minInterval {
		return usagef("--count must be at least 1, and --interval at least %v", minInterval)
	}
	result, err := repeatPing(c, probe, s)
	if result.Sent == 0 {
		return err
	}
	if c.Err() != nil {
		err = nil // as with ping(8), an interrupt only ends the series
	}
	if err := present(c, result, drawPings); err != nil {
		return err
	}
	if err == nil && result.Received < result.Sent {
		err = fmt.Errorf("%d of %d probes failed: `mspw pw trace %s` shows where", result.Sent-result.Received, result.Sent, probe.Name)
	}
	if err != nil {
		return shownError{err}
	}
	return nil
}

// repeatPing shows each probe's outcome as it comes, unless JSON is wanted.
func repeatPing(c *cli.Context, probe report.Probe, s series) (pings, error) {
	result, daemon := pings{Name: probe.Name}, client(c)
	for {
		next := time.After(time.Duration(s.Interval))
		hop, err := daemon.Ping(c.Context, probe)
		if err != nil {
			return result, err
		}
		if result.Sent, result.Probes = result.Sent+1, append(result.Probes, hop); hop.OK {
			result.Received++
		}
		if !c.Bool("json") {
			err = present(c, hop, func(p *page, hop report.Hop) {
				p.line("%d: %v, hop %d: %s", result.Sent, hop.Address, hop.TTL,
					join(", ", given("code %d", hop.Code), outcome(hop), given("%.3f ms", hop.Milliseconds)))
			})
		}
		if err != nil || result.Sent == int(s.Count) {
			return result, err
		}
		select {
		case <-next:
		case <-c.Done():
			return result, nil
		}
	}
}

func outcome(hop report.Hop) string {
	return join(": ", hop.Result+when(hop.ReplyMode == report.ByIP, " (by IP)"), hop.Detail)
}

func drawPings(p *page, result pings) {
	var times []float64
	var sum float64
	for _, hop := range result.Probes {
		if hop.OK {
			times, sum = append(times, hop.Milliseconds), sum+hop.Milliseconds
		}
	}
	var spread string
	if len(times) > 0 {
		spread = fmt.Sprintf("; min/avg/max %.3f/%.3f/%.3f ms", slices.Min(times), sum/float64(len(times)), slices.Max(times))
	}
	p.line("%d sent, %d succeeded%s", result.Sent, result.Received, spread)
}

func traceCommand() *cli.Command {
	return &cli.Command{
		Name: "trace", Usage: "probe each PE on a pseudowire's path, and name the first that fails", ArgsUsage: "NAME", Flags: probeFlags(nil),
		Action: func(c *cli.Context) error {
			probe, err := readProbe(c)
			if err != nil {
				return err
			}
			stop := progress(c, "tracing %s", probe.Name)
			trace, err := client(c).Trace(c.Context, probe)
			if stop(); err == nil {
				err = present(c, trace, drawTrace)
			}
			if err == nil && trace.State != report.Up {
				return shownError{errors.New(trace.Reason)}
			}
			return err
		},
	}
}

func drawTrace(p *page, trace report.Trace) {
	p.row("HOP", "ADDRESS", "FEC", "CODE", "TIME", "RESULT")
	for _, hop := range trace.Hops {
		p.row(strconv.Itoa(hop.TTL), hop.Address.String(), hop.FEC, cell(hop.Code), cmp.Or(given("%.3f ms", hop.Milliseconds), "-"), outcome(hop))
	}
}
