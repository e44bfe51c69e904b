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
	minInterval     = 10 * time.Millisecond // a PE answers at most twice this often
)

// pingSeries says how many probes a ping sends, and how far apart.
type pingSeries struct {
	Count    uint16          `json:"count"`
	Interval config.Duration `json:"interval"`
}

// pingResult is the outcome of a series of probes.
type pingResult struct {
	Name     string       `json:"name"`
	Sent     int          `json:"sent"`
	Received int          `json:"received"` // counts the answers that report no fault
	Probes   []report.Hop `json:"probes"`
}

// probeFlags returns the flags that ping and trace share, and those whose help is in own.
func probeFlags(own map[string]string) []cli.Flag {
	usage := map[string]string{
		"backup":     "probe the backup path, not the active one",
		"path":       "probe the path with this `NUMBER`, counting from 1 as pw show lists them",
		"hop":        "go no further than the PE with this `NUMBER`, counting from 1 (default: the far end)",
		"size":       fmt.Sprintf("pad each probe to an IP packet of this many `BYTES`, at most %d, to test the core's MTU", report.MaxProbeSize),
		"timeout":    "the `TIME` to wait for each answer (default: " + report.DefaultProbeTimeout.String() + ")",
		"reply-mode": "the `WAY` that answers come back: pseudowire or ip (default: pseudowire)",
	}
	maps.Copy(usage, own)
	return fieldFlags(slices.Concat(config.Fields(&pingSeries{}), config.Fields(&report.Probe{})), usage)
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
		Name:      "ping",
		Usage:     "probe a pseudowire's far end through the data path, and fail unless every probe is answered",
		ArgsUsage: "NAME",
		Flags: probeFlags(map[string]string{
			"count":    fmt.Sprintf("the `NUMBER` of probes (default: %d)", defaultPings),
			"interval": fmt.Sprintf("the minimum `TIME` between probes (default: %v)", defaultInterval),
		}),
		Action: ping,
	}
}

func ping(c *cli.Context) error {
	probe, err := readProbe(c)
	if err != nil {
		return err
	}
	s := pingSeries{defaultPings, config.Duration(defaultInterval)}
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
	if err := present(c, result, printPings); err != nil {
		return err
	}
	if err == nil && result.Received < result.Sent {
		failed := result.Sent - result.Received
		err = fmt.Errorf("%d of %d probes failed: `mspw pw trace %s` shows where", failed, result.Sent, probe.Name)
	}
	if err != nil {
		return reportedError{err}
	}
	return nil
}

// repeatPing sends a series of probes. Without --json, it prints each outcome at once.
func repeatPing(c *cli.Context, probe report.Probe, s pingSeries) (pingResult, error) {
	result := pingResult{Name: probe.Name}
	daemon := client(c)
	for {
		next := time.After(time.Duration(s.Interval))
		hop, err := daemon.Ping(c.Context, probe)
		if err != nil {
			return result, err
		}
		result.Sent++
		result.Probes = append(result.Probes, hop)
		if hop.OK {
			result.Received++
		}
		if !c.Bool("json") {
			err = present(c, hop, func(p *printer, hop report.Hop) {
				p.line("%d: %v, hop %d: %s", result.Sent, hop.Address, hop.TTL,
					join(", ", optional("code %d", hop.Code), hopResult(hop), optional("%.3f ms", hop.Milliseconds)))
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

func hopResult(hop report.Hop) string {
	return join(": ", hop.Result+when(hop.ReplyMode == report.ByIP, " (by IP)"), hop.Detail)
}

func printPings(p *printer, result pingResult) {
	var times []float64
	var sum float64
	for _, hop := range result.Probes {
		if hop.OK {
			times = append(times, hop.Milliseconds)
			sum += hop.Milliseconds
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
		Name:      "trace",
		Usage:     "probe each PE on a pseudowire's path, and name the first that fails",
		ArgsUsage: "NAME",
		Flags:     probeFlags(nil),
		Action: func(c *cli.Context) error {
			probe, err := readProbe(c)
			if err != nil {
				return err
			}
			stop := progress(c, "tracing %s", probe.Name)
			trace, err := client(c).Trace(c.Context, probe)
			stop()
			if err == nil {
				err = present(c, trace, printTrace)
			}
			if err == nil && trace.State != report.Up {
				return reportedError{errors.New(trace.Reason)}
			}
			return err
		},
	}
}

func printTrace(p *printer, trace report.Trace) {
	p.row("HOP", "ADDRESS", "FEC", "CODE", "TIME", "RESULT")
	for _, hop := range trace.Hops {
		roundTrip := cmp.Or(optional("%.3f ms", hop.Milliseconds), "-")
		p.row(strconv.Itoa(hop.TTL), hop.Address.String(), hop.FEC, cell(hop.Code), roundTrip, hopResult(hop))
	}
}
