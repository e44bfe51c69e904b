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
	name, description, signaling, protection string
	attachment                               pw.Attachment
	id                                       pw.ID
	remote, at                               pw.RouterID
	state                                    report.State
	cause                                    report.Cause
	counters                                 *report.Counters
}

// family is one per-pseudowire metric.
type family struct {
	name, help string
	kind       dto.MetricType
	value      func(*detail) (value float64, exists bool)
	labels     func(*detail) []string // names and values by turns, if it has more than the pseudowire's name
}

var families = []family{
	{"mspw_pseudowire_info", "Always 1.", dto.MetricType_GAUGE,
		func(*detail) (float64, bool) { return 1, true },
		func(d *detail) []string {
			return []string{
				"description", d.description, "id", number(d.id), "interface", d.attachment.Interface,
				"remote", router(d.remote), "signaling", d.signaling, "vlan", number(d.attachment.VLAN),
			}
		}},
	{"mspw_pseudowire_up", "Whether the pseudowire is up.", dto.MetricType_GAUGE,
		func(d *detail) (float64, bool) { return truth(d.state == report.Up), true }, nil},
	{"mspw_pseudowire_fault", "1, and present only while the pseudowire is down.", dto.MetricType_GAUGE,
		func(d *detail) (float64, bool) { return 1, d.state == report.Down },
		func(d *detail) []string { return []string{"at", router(d.at), "cause", string(d.cause)} }},
	{"mspw_pseudowire_protected", "Whether the pseudowire has a backup, if it wants one.", dto.MetricType_GAUGE,
		func(d *detail) (float64, bool) { return truth(d.protection == "protected"), d.protection != "" }, nil},
	traffic("mspw_pseudowire_sent_packets_total", "Frames sent towards the far end.", func(c *report.Counters) uint64 { return c.SentPackets }),
	traffic("mspw_pseudowire_sent_bytes_total", "Bytes sent towards the far end.", func(c *report.Counters) uint64 { return c.SentBytes }),
	traffic("mspw_pseudowire_sent_drops_total", "Frames for the far end that were dropped here.", func(c *report.Counters) uint64 { return c.SentDrops }),
	traffic("mspw_pseudowire_received_packets_total", "Frames received from the far end.", func(c *report.Counters) uint64 { return c.ReceivedPackets }),
	traffic("mspw_pseudowire_received_bytes_total", "Bytes received from the far end.", func(c *report.Counters) uint64 { return c.ReceivedBytes }),
	traffic("mspw_pseudowire_received_drops_total", "Frames from the far end that were dropped here.", func(c *report.Counters) uint64 { return c.ReceivedDrops }),
}

func traffic(name, help string, pick func(*report.Counters) uint64) family {
	return family{name, help, dto.MetricType_COUNTER, func(d *detail) (float64, bool) {
		if d.counters == nil {
			return 0, false
		}
		return float64(pick(d.counters)), true
	}, nil}
}

func router(id pw.RouterID) string {
	if id == 0 {
		return ""
	}
	return id.String()
}

// servePseudowireMetrics writes one family at a time, where a registry would hold a million series at once.
func (s *Server) servePseudowireMetrics(w http.ResponseWriter, r *http.Request) {
	ctx, cancel := context.WithTimeout(r.Context(), ClientTimeout)
	defer cancel()
	if s.detailing.take(ctx) != nil {
		http.Error(w, "other scrapes of these series have not finished", http.StatusServiceUnavailable)
		return
	}
	defer s.detailing.release()
	details, err := s.details(ctx, r.URL.Query()["prefix"])
	if err != nil {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}
	w.Header().Set("Content-Type", string(expfmt.NewFormat(expfmt.TypeTextPlain)))
	out, self := bufio.NewWriterSize(w, 64<<10), pair(routerLabel, s.backend.Machine().RouterID.String())
	defer out.Flush()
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

// details returns the pseudowires whose names have one of the prefixes, or all. A follower has none.
func (s *Server) details(ctx context.Context, prefixes []string) (details []*detail, err error) {
	if !s.backend.Leading() {
		return nil, nil
	}
	err = s.backend.WalkPseudowires(ctx, []report.Filter{{}}, func(p *report.Pseudowire) {
		if prefixes == nil || slices.ContainsFunc(prefixes, func(prefix string) bool { return strings.HasPrefix(p.Name, prefix) }) {
			details = append(details, &detail{
				name: p.Name, description: p.Config.Description, signaling: p.Config.Signaling.String(), protection: p.Protection,
				attachment: attachment(p), id: p.Config.ID, remote: cmp.Or(p.Config.Remote, p.Remote.Address),
				at: p.At, state: p.State, cause: p.Cause, counters: s.backend.Counters(attachment(p)),
			})
		}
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
