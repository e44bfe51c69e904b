package web

import (
	"cmp"
	"context"
	"net/http"
	"strconv"
	"strings"
	"unicode"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// routerLabel is on every series, so that a query can follow a PE from one leader to the next.
const routerLabel = "router_id"

const maxScrapes = 8

type metric struct {
	desc *prometheus.Desc
	kind prometheus.ValueType
}

func gauge(name, help string, labels ...string) metric {
	return metric{prometheus.NewDesc(name, help, append(labels, routerLabel), nil), prometheus.GaugeValue}
}

func counter(name, help string, labels ...string) metric {
	return metric{gauge(name, help, labels...).desc, prometheus.CounterValue}
}

// Every member reports these metrics about its own machine.
var (
	info          = gauge("mspw_info", "Always 1.", "as", "dataplane")
	ready         = gauge("mspw_ready", "Whether this member is ready.")
	scrapeError   = gauge("mspw_scrape_error", "Whether this member leads, and yet the PE's series are missing from this scrape.")
	clusterRole   = gauge("mspw_cluster_role", "Whether this member has the role.", "role")
	hasLeader     = gauge("mspw_cluster_has_leader", "Whether this member knows of a leader.")
	withoutQuorum = gauge("mspw_cluster_serving_without_quorum", "Whether this member runs the PE although it has lost its quorum.")
	differences   = gauge("mspw_cluster_settings_differences", "Settings of any member that are not those in force.")
	dropped       = counter("mspw_dataplane_dropped_packets_total", "Packets that this machine's eBPF programs dropped.", "reason")
	failedEntries = gauge("mspw_dataplane_failed_entries", "Label entries that this machine's kernel has refused.")
	tunnelUp      = gauge("mspw_dataplane_tunnel_up", "Whether this machine has a tunnel to the peer.", "peer")
)

// Only the leader reports these metrics, which describe the whole PE.
var (
	memberAlive  = gauge("mspw_cluster_member_alive", "Whether the leader hears the member.", "member")
	memberVoter  = gauge("mspw_cluster_member_voter", "Whether the member has a vote.", "member")
	memberFaults = gauge("mspw_cluster_member_faults", "Tunnels and customer ports that do not work on the member, if it has said.", "member")

	labelsUsed     = gauge("mspw_labels_used", "Labels of the dynamic range that are in use.")
	labelsCapacity = gauge("mspw_labels_capacity", "Labels in the dynamic range.")

	pseudowires     = gauge("mspw_pseudowires", "Pseudowires that end here.", "state")
	pseudowiresDown = gauge("mspw_pseudowires_down", "Pseudowires that are down, for each cause that has any.", "cause")
	unprotected     = gauge("mspw_pseudowires_unprotected", "Pseudowires that are up, want a backup and have none.")
	unconfirmed     = gauge("mspw_pseudowires_unconfirmed", "Pseudowires that are up on a path with an LDP session down, and no echo to confirm it.")
	smallMTU        = gauge("mspw_pseudowires_small_mtu", "Pseudowires that are up on a path that cannot carry their MTU.")
	peerFragments   = gauge("mspw_pseudowires_peer_fragments", "Pseudowires that are up, and have lately dropped fragments.")
	allStandby      = gauge("mspw_pseudowires_all_standby", "Pseudowires whose far ends all signal standby.")
	switches        = gauge("mspw_switches", "Cross-connects, provisioned or made by signalling.", "state")
	switchesDown    = gauge("mspw_switches_down", "Cross-connects that are down, for each cause that has any.", "cause")

	peerInfo       = gauge("mspw_peer_info", "Always 1.", "peer", "as", "description")
	peerUp         = gauge("mspw_peer_up", "Whether the peer's session, tunnel, echo and BFD all work.", "peer")
	peerRestarting = gauge("mspw_peer_restarting", "Whether the peer's bindings are being kept while it restarts.", "peer")
	peerEchoUp     = gauge("mspw_peer_echo_up", "Whether the tunnel echo is answered, if it runs and has a verdict.", "peer")
	peerDetection  = gauge("mspw_peer_detection_time_seconds", "How long a silent failure of the peer goes unnoticed, if anything watches it.", "peer")
	peerSegments   = gauge("mspw_peer_segments", "Pseudowire segments with the peer.", "peer")
	peerRetained   = gauge("mspw_peer_retained_mappings", "The peer's Mappings that nothing uses yet.", "peer")
	peerReserved   = gauge("mspw_peer_reserved_bytes_per_second", "Bandwidth reserved towards the peer.", "peer")
	peerCapacity   = gauge("mspw_peer_capacity_bytes_per_second", "Bandwidth that may be reserved towards the peer, if it is limited.", "peer")

	sessionUp       = gauge("mspw_ldp_session_up", "Whether the LDP session is operational.", "peer")
	sessionStart    = gauge("mspw_ldp_session_start_time_seconds", "When the operational session began, in Unix time.", "peer")
	sessionFlaps    = counter("mspw_ldp_session_flaps_total", "Operational sessions that have ended.", "peer")
	sessionSent     = counter("mspw_ldp_sent_messages_total", "LDP messages sent to the peer.", "peer")
	sessionReceived = counter("mspw_ldp_received_messages_total", "LDP messages received from the peer.", "peer")
	sessionRefusals = counter("mspw_ldp_refusals_total", "The peer's Hellos and connections that were refused.", "peer")
	bfdUp           = gauge("mspw_bfd_session_up", "Whether the BFD session is up, if one is provisioned.", "peer")
)

func (s *Server) metricsHandler() http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewBuildInfoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}), collector{s})
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: maxScrapes})
}

type collector struct{ *Server }

// Describe names nothing, since what is collected depends on the member's role.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(out chan<- prometheus.Metric) {
	ctx, cancel := context.WithTimeout(context.Background(), readTimeout)
	defer cancel()
	machine := c.backend.Machine()
	s := scrape{out, machine.RouterID.String()}
	s.machine(machine)
	var err error
	if c.backend.Leading() {
		err = c.collectPE(ctx, s)
	}
	s.put(scrapeError, boolValue(err != nil))
}

// collectPE reports all of the PE's series, or none if anything cannot be read.
func (c collector) collectPE(ctx context.Context, s scrape) error {
	scan, err := c.scans.get(ctx, c.backend)
	if err != nil {
		return err
	}
	peers, err := c.backend.Peers(ctx, report.Filter{})
	if err != nil {
		return err
	}
	members, err := c.backend.Members(ctx)
	if err != nil {
		return err
	}
	status, err := c.backend.Status(ctx)
	if err != nil {
		return err
	}
	if !scan.leading || !c.backend.Leading() {
		// The leader has changed, so some of what we read came from the records and not from the running PE.
		return nil
	}
	for _, m := range members {
		s.put(memberAlive, boolValue(m.Alive), m.Name)
		s.put(memberVoter, boolValue(m.Voter), m.Name)
		if m.Fitness != nil {
			s.put(memberFaults, float64(m.Fitness.Faults()), m.Name)
		}
	}
	s.put(labelsUsed, float64(status.LabelsUsed))
	s.put(labelsCapacity, float64(status.LabelsTotal))
	s.counts(pseudowires, pseudowiresDown, scan.pseudowires.counts, report.Up, report.Down, report.Standby, report.Disabled)
	s.counts(switches, switchesDown, scan.switches.counts, report.Up, report.Down, report.Disabled)
	s.put(unprotected, float64(scan.pseudowires.Unprotected))
	s.put(unconfirmed, float64(scan.pseudowires.Impaired[report.Unconfirmed]))
	s.put(smallMTU, float64(scan.pseudowires.Impaired[report.SmallMTU]))
	s.put(peerFragments, float64(scan.pseudowires.Impaired[report.PeerFragments]))
	s.put(allStandby, float64(scan.pseudowires.Impaired[report.AllStandby]))
	for i := range peers {
		s.peer(&peers[i], status.AS)
	}
	return nil
}

// scrape sends the series of one scrape to the Prometheus library.
type scrape struct {
	out    chan<- prometheus.Metric
	router string
}

func (s scrape) put(m metric, value float64, labels ...string) {
	for i, label := range labels {
		labels[i] = labelValue(label)
	}
	s.out <- prometheus.MustNewConstMetric(m.desc, m.kind, value, append(labels, s.router)...)
}

// labelValue replaces bad UTF-8, which would fail the whole scrape, and control
// characters, most of which the text format does not escape.
func labelValue(s string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsGraphic(r) {
			return r
		}
		return unicode.ReplacementChar
	}, s)
}

func (s scrape) machine(m Machine) {
	s.put(info, 1, numberLabel(m.AS), m.Dataplane)
	s.put(ready, boolValue(m.Ready))
	s.put(hasLeader, boolValue(m.HasLeader))
	s.put(withoutQuorum, boolValue(m.WithoutQuorum))
	s.put(differences, float64(len(m.Differences)))
	for _, role := range []string{"leader", "follower", "candidate"} {
		s.put(clusterRole, boolValue(m.Role == role), role)
	}
	for reason, packets := range m.Drops {
		s.put(dropped, float64(packets), reason)
	}
	s.put(failedEntries, float64(m.FailedEntries))
	for peer, tunnel := range m.Tunnels {
		s.put(tunnelUp, boolValue(tunnel.Fault == ""), peer.String())
	}
}

func (s scrape) counts(all, down metric, c counts, states ...report.State) {
	for _, state := range states {
		s.put(all, float64(c.States[state]), string(state))
	}
	for cause, n := range c.causes {
		s.put(down, float64(n), string(cause))
	}
}

func (s scrape) peer(p *report.Peer, ownAS pw.ASN) {
	peer := p.Address.String()
	s.put(peerInfo, 1, peer, numberLabel(cmp.Or(p.Config.AS, ownAS)), p.Config.Description)
	s.put(peerUp, boolValue(p.State == report.Up), peer)
	s.put(peerRestarting, boolValue(p.Helping), peer)
	s.put(peerSegments, float64(p.Segments), peer)
	s.put(peerRetained, float64(p.Retained), peer)
	s.put(peerReserved, float64(p.Reserved)/8, peer)
	if p.Config.Bandwidth != 0 {
		s.put(peerCapacity, float64(p.Config.Bandwidth)/8, peer)
	}
	if p.Config.BFD != 0 {
		s.put(bfdUp, boolValue(p.BFD == "up"), peer)
	}
	if p.Echo == "up" || p.Echo == "down" {
		s.put(peerEchoUp, boolValue(p.Echo == "up"), peer)
	}
	if p.DetectionMS != 0 {
		s.put(peerDetection, float64(p.DetectionMS)/1000, peer)
	}
	if p.Config.LDP == config.Off {
		return
	}
	operational := p.Session.State == "operational"
	s.put(sessionUp, boolValue(operational), peer)
	if operational {
		s.put(sessionStart, float64(p.Session.Since.Unix()), peer)
	}
	s.put(sessionFlaps, float64(p.Session.Flaps), peer)
	s.put(sessionSent, float64(p.Session.Sent), peer)
	s.put(sessionReceived, float64(p.Session.Received), peer)
	s.put(sessionRefusals, float64(p.Session.Refusals), peer)
}

func boolValue(b bool) float64 {
	if b {
		return 1
	}
	return 0
}

// numberLabel formats a number as a label's value. Zero means "none", and gives an empty value.
func numberLabel[N pw.ASN | pw.VLAN | pw.ID](n N) string {
	if n == 0 {
		return ""
	}
	return strconv.FormatUint(uint64(n), 10)
}
