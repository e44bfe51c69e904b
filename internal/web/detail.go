package web

import (
	"bufio"
	"cmp"
	"context"
	"net/http"
	"slices"
	"strings"

	dto "github.com/prometheus/client_model/go"
	"github.com/prometheus/common/expfmt"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// detail is what one pseudowire's series are made from.
type detail struct {
	name        string
	description string
	signaling   string
	protection  string
	attachment  pw.Attachment
	id          pw.ID
	remote      pw.RouterID
	state       report.State
	cause       report.Cause
	at          pw.RouterID // the PE at fault
	pathMTU     int
	counters    *report.Counters
}

// family is a metric that has a series for each pseudowire.
type family struct {
	name, help string
	kind       dto.MetricType
	value      func(*detail) (value float64, exists bool)
	labels     func(*detail) []string // the labels besides the name, as alternating names and values; may be nil
}

var families = []family{
	{
		name:  "mspw_pseudowire_info",
		help:  "Always 1.",
		kind:  dto.MetricType_GAUGE,
		value: func(*detail) (float64, bool) { return 1, true },
		labels: func(d *detail) []string {
			return []string{
				"description", d.description,
				"id", numberLabel(d.id),
				"interface", d.attachment.Interface,
				"remote", addressLabel(d.remote),
				"signaling", d.signaling,
				"vlan", numberLabel(d.attachment.VLAN),
			}
		},
	},
	{
		name:  "mspw_pseudowire_up",
		help:  "Whether the pseudowire is up.",
		kind:  dto.MetricType_GAUGE,
		value: func(d *detail) (float64, bool) { return boolValue(d.state == report.Up), true },
	},
	{
		name:   "mspw_pseudowire_fault",
		help:   "1, and present only while the pseudowire is down.",
		kind:   dto.MetricType_GAUGE,
		value:  func(d *detail) (float64, bool) { return 1, d.state == report.Down },
		labels: func(d *detail) []string { return []string{"at", addressLabel(d.at), "cause", string(d.cause)} },
	},
	{
		name:  "mspw_pseudowire_protected",
		help:  "Whether the pseudowire has a backup, if it wants one.",
		kind:  dto.MetricType_GAUGE,
		value: func(d *detail) (float64, bool) { return boolValue(d.protection == "protected"), d.protection != "" },
	},
	{
		name:  "mspw_pseudowire_path_mtu_bytes",
		help:  "The largest MTU that every tunnel of the active path carries, if it is known.",
		kind:  dto.MetricType_GAUGE,
		value: func(d *detail) (float64, bool) { return float64(d.pathMTU), d.pathMTU != 0 },
	},
	{
		name:   "mspw_pseudowire_small_mtu",
		help:   "1, and present only while a tunnel of the active path cannot carry the pseudowire's MTU.",
		kind:   dto.MetricType_GAUGE,
		value:  func(d *detail) (float64, bool) { return 1, d.cause == report.SmallMTU },
		labels: func(d *detail) []string { return []string{"at", addressLabel(d.at)} },
	},
	traffic("mspw_pseudowire_sent_packets_total", "Frames sent towards the far end.",
		func(c *report.Counters) uint64 { return c.SentPackets }),
	traffic("mspw_pseudowire_sent_bytes_total", "Bytes sent towards the far end.",
		func(c *report.Counters) uint64 { return c.SentBytes }),
	traffic("mspw_pseudowire_sent_drops_total", "Frames for the far end that were dropped here.",
		func(c *report.Counters) uint64 { return c.SentDrops }),
	traffic("mspw_pseudowire_received_packets_total", "Frames received from the far end.",
		func(c *report.Counters) uint64 { return c.ReceivedPackets }),
	traffic("mspw_pseudowire_received_bytes_total", "Bytes received from the far end.",
		func(c *report.Counters) uint64 { return c.ReceivedBytes }),
	traffic("mspw_pseudowire_received_drops_total", "Frames from the far end that were dropped here.",
		func(c *report.Counters) uint64 { return c.ReceivedDrops }),
	traffic("mspw_pseudowire_received_fragments_total", "Those of the drops that were pieces of frames.",
		func(c *report.Counters) uint64 { return c.ReceivedFragments }),
}

// traffic returns the family for one of a pseudowire's counters.
func traffic(name, help string, pick func(*report.Counters) uint64) family {
	value := func(d *detail) (float64, bool) {
		if d.counters == nil {
			return 0, false
		}
		return float64(pick(d.counters)), true
	}
	return family{name: name, help: help, kind: dto.MetricType_COUNTER, value: value}
}

// addressLabel formats a router ID as a label's value, which is empty if there is none.
func addressLabel(id pw.RouterID) string {
	if id == 0 {
		return ""
	}
	return id.String()
}

// servePseudowireMetrics writes one family at a time. It uses no Prometheus registry, which could hold a million series at once.
func (s *Server) servePseudowireMetrics(w http.ResponseWriter, r *http.Request) {
	ctx, cancel := context.WithTimeout(r.Context(), ClientTimeout)
	defer cancel()
	if err := s.detailLock.acquire(ctx); err != nil {
		http.Error(w, "other scrapes of these series have not finished", http.StatusServiceUnavailable)
		return
	}
	defer s.detailLock.release()
	details, err := s.details(ctx, r.URL.Query()["prefix"])
	if err != nil {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}
	w.Header().Set("Content-Type", string(expfmt.NewFormat(expfmt.TypeTextPlain)))
	out := bufio.NewWriterSize(w, 64<<10)
	defer out.Flush()
	self := pair(routerLabel, s.backend.Machine().RouterID.String())
	names := make([]*dto.LabelPair, len(details))
	for i, d := range details {
		names[i] = pair("name", d.name)
	}
	for _, f := range families {
		metrics := &dto.MetricFamily{Name: &f.name, Help: &f.help, Type: &f.kind}
		for i, d := range details {
			if value, exists := f.value(d); exists {
				metrics.Metric = append(metrics.Metric, f.series(d, value, names[i], self))
			}
		}
		if len(metrics.Metric) == 0 {
			continue
		}
		if _, err := expfmt.MetricFamilyToText(out, metrics); err != nil {
			return // the client has gone
		}
	}
}

// details returns the pseudowires whose names start with one of the prefixes, or all if there is no prefix.
// Only the leader reports pseudowires, so it returns none unless this member leads both before and after the walk.
func (s *Server) details(ctx context.Context, prefixes []string) (details []*detail, err error) {
	if !s.backend.Leading() {
		return nil, nil
	}
	err = s.backend.WalkPseudowires(ctx, []report.Filter{{}}, func(p *report.Pseudowire) {
		nameHasPrefix := func(prefix string) bool { return strings.HasPrefix(p.Name, prefix) }
		if prefixes != nil && !slices.ContainsFunc(prefixes, nameHasPrefix) {
			return
		}
		attachment := p.Config.Attachment()
		details = append(details, &detail{
			name:        p.Name,
			description: p.Config.Description,
			signaling:   p.Config.Signaling.String(),
			protection:  p.Protection,
			attachment:  attachment,
			id:          p.Config.ID,
			remote:      cmp.Or(p.Config.Remote, p.Remote.Address),
			state:       p.State,
			cause:       p.Cause,
			at:          p.At,
			pathMTU:     p.PathMTU,
			counters:    s.backend.Counters(attachment),
		})
	})
	if !s.backend.Leading() {
		return nil, nil
	}
	return details, err
}

func (f family) series(d *detail, value float64, labels ...*dto.LabelPair) *dto.Metric {
	if f.labels != nil {
		for p := range slices.Chunk(f.labels(d), 2) {
			labels = append(labels, pair(p[0], p[1]))
		}
	}
	if f.kind == dto.MetricType_COUNTER {
		return &dto.Metric{Label: labels, Counter: &dto.Counter{Value: &value}}
	}
	return &dto.Metric{Label: labels, Gauge: &dto.Gauge{Value: &value}}
}

func pair(name, value string) *dto.LabelPair {
	return &dto.LabelPair{Name: &name, Value: new(labelValue(value))}
}
