package main

import (
	"cmp"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/mspw/mspw/cluster"
	"github.com/mspw/mspw/internal/api"
	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/node"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
	"github.com/mspw/mspw/internal/web"
	"github.com/mspw/mspw/stitch"
)

// settings are the machine's own settings, which a cluster does not replicate. Each key is a flag of run, a key of --config and an MSPW_* variable.
type settings struct {
	RouterID          pw.RouterID          `json:"router-id"`
	AS                pw.ASN               `json:"as"`
	DataDir           string               `json:"data-dir"`
	Socket            string               `json:"socket"`
	Dataplane         stitch.Backend       `json:"dataplane"`
	Labels            pw.LabelRange        `json:"labels"`
	PopLabels         []pw.Label           `json:"pop-labels"`
	CoreInterfaces    []string             `json:"core-interfaces"`
	Transit           bool                 `json:"transit"`
	GracefulRestart   config.Duration      `json:"graceful-restart"`
	MemberName        string               `json:"member-name"`
	ClusterAddress    memberAddress        `json:"cluster-address"`
	ClusterKeyFile    string               `json:"cluster-key-file"`
	Join              []memberAddress      `json:"join"`
	FloatingInterface string               `json:"floating-interface"`
	BootstrapExpect   int                  `json:"bootstrap-expect"`
	Witness           bool                 `json:"witness"`
	WithoutQuorum     report.WithoutQuorum `json:"without-quorum"`
	HTTP              web.Address          `json:"http"`
	LogLevel          slog.Level           `json:"log-level"`
}

var defaults = settings{
	DataDir: "/var/lib/mspw",
	Socket:  api.DefaultSocket,
	// We take the top million labels, which leaves the usual ranges of static labels, LDP and segment routing free.
	Labels:          pw.LabelRange{Lo: pw.MaxLabel + 1 - 1_000_000, Hi: pw.MaxLabel},
	Transit:         true,
	GracefulRestart: config.Duration(120 * time.Second),
}

const maxGracefulRestart = config.Duration(24 * time.Hour)

var settingsUsage = map[string]string{
	"router-id":          "the PE's LSR ID, an IPv4 `ADDRESS` that peers can reach; the same on every member",
	"as":                 "the PE's AS `NUMBER`",
	"data-dir":           "keep the records in `DIR` (default: " + defaults.DataDir + ")",
	"dataplane":          "the `KIND` of label swap: auto, kernel (AF_MPLS) or ebpf (default: auto)",
	"labels":             "allocate labels from `LO-HI` (default: " + defaults.Labels.String() + ")",
	"pop-labels":         "our own tunnel `LABELS`, where the penultimate hop does not pop",
	"core-interfaces":    "also accept labelled packets on these `INTERFACES`, besides those that our tunnels use",
	"transit":            "switch other PEs' dynamically placed pseudowires; on unless --transit=false",
	"graceful-restart":   "wait this `TIME` for a restarting PE (RFC 3478), or off (default: " + defaults.GracefulRestart.String() + ")",
	"member-name":        "this member's `NAME` in the cluster (default: made from the host's name, and then kept)",
	"cluster-address":    fmt.Sprintf("the `IP[:PORT]` where other members reach this one; the default port is %d", cluster.DefaultPort),
	"cluster-key-file":   "the `FILE` with the cluster's secret, from mspw cluster keygen; a change takes effect without a restart",
	"join":               "join the cluster of these `MEMBERS`, each IP[:PORT]",
	"floating-interface": "while leading, hold the router ID on the interface with this `NAME`",
	"bootstrap-expect":   "form a new cluster once these `N` members, which --join lists, all run with empty data directories",
	"witness":            "only vote, and never serve; this needs no core link, customer port or eBPF",
	"without-quorum":     "the `ACTION` of a leader that has lost its quorum: stop, or forward read-only (default: stop)",
	"http":               "serve metrics, health and a read-only status page on `[IP]:PORT`, such as 127.0.0.1:9646 (default: off)",
	"log-level":          "the lowest `LEVEL` to log: debug, info, warn or error (default: info)",
}

// memberAddress is an address whose port may be left out.
type memberAddress struct{ netip.AddrPort }

func (m *memberAddress) UnmarshalText(text []byte) error {
	if addr, err := netip.ParseAddr(string(text)); err == nil {
		m.AddrPort = netip.AddrPortFrom(addr, cluster.DefaultPort)
	} else {
		m.AddrPort, _ = netip.ParseAddrPort(string(text))
	}
	if !m.IsValid() || m.Port() == 0 || m.Addr().IsUnspecified() || m.Addr().IsMulticast() {
		return fmt.Errorf("%q is not a machine's address, such as 192.0.2.11 or 192.0.2.11:%d", text, cluster.DefaultPort)
	}
	return nil
}

// settingsFlags returns --config and the flags of the given keys, or of all if none is given.
func settingsFlags(keys ...string) []cli.Flag {
	fields := slices.DeleteFunc(config.Fields(&settings{}), func(f config.Field) bool {
		return len(keys) > 0 && !slices.Contains(keys, f.Key)
	})
	return append(fieldFlags(fields, settingsUsage),
		&cli.StringFlag{Name: "config", TakesFile: true, Usage: "read the machine's settings from `FILE`, in YAML or JSON"})
}

// envName returns the name of a key's environment variable.
func envName(key string) string { return "MSPW_" + strings.ToUpper(strings.ReplaceAll(key, "-", "_")) }

// readSettings applies the defaults, the file, the environment variables and the flags. Each overrides those before it.
func readSettings(c *cli.Context) (settings, error) {
	s := defaults
	if path := cmp.Or(c.String("config"), os.Getenv(envName("config"))); path != "" {
		in, name, err := openInput(c, path)
		if err != nil {
			return s, fmt.Errorf("--config: %w", err)
		}
		defer in.Close()
		if err := config.ReadSettings(name, in, &s); err != nil {
			return s, err
		}
	}
	fields := config.Fields(&s)
	for _, f := range fields {
		if text := os.Getenv(envName(f.Key)); text != "" && !c.IsSet(f.Key) {
			if err := f.Set(text); err != nil {
				return s, usagef("%s: %w", envName(f.Key), err)
			}
		}
	}
	fromFile := s.Socket
	_, err := readFlags(c, fields)
	// These four settings are needed, so an empty value does not clear them.
	s.Socket = cmp.Or(s.Socket, fromFile, defaults.Socket)
	s.DataDir = cmp.Or(s.DataDir, defaults.DataDir)
	s.Labels = cmp.Or(s.Labels, defaults.Labels)
	s.WithoutQuorum = cmp.Or(s.WithoutQuorum, report.Stop)
	return s, err
}

func (s *settings) check() error {
	clustered := s.ClusterAddress.IsValid()
	switch {
	case s.RouterID == 0:
		return usagef("--router-id is required: an IPv4 address of this PE that its peers can reach")
	case clustered && s.ClusterKeyFile == "":
		return usagef("--cluster-address needs --cluster-key-file: make the secret with `mspw cluster keygen`")
	case !clustered && (len(s.Join) > 0 || s.ClusterKeyFile != ""):
		return usagef("--join and --cluster-key-file need --cluster-address: " +
			"this machine's own address, where the other members reach it")
	case s.Witness && len(s.Join) == 0:
		return usagef("--witness needs --cluster-address and --join: a witness only votes in a cluster that other members form")
	case s.BootstrapExpect > 0 && !clustered:
		return usagef("--bootstrap-expect needs --cluster-address and --join")
	case s.BootstrapExpect > 0 && s.BootstrapExpect != s.countMembers():
		return usagef("--bootstrap-expect is %d, but --join and --cluster-address name %d members: list exactly those that form the cluster",
			s.BootstrapExpect, s.countMembers())
	case s.GracefulRestart > maxGracefulRestart:
		return usagef("--graceful-restart %s is longer than %s", s.GracefulRestart, maxGracefulRestart)
	}
	for _, l := range s.PopLabels {
		if l < pw.MinLabel || l > pw.MaxLabel || s.Labels.Contains(l) {
			return usagef("--pop-labels: %d must be within %d-%d and outside --labels %s", l, pw.MinLabel, pw.MaxLabel, s.Labels)
		}
	}
	return nil
}

// countMembers counts this member and those that it joins.
func (s *settings) countMembers() int {
	members := map[memberAddress]bool{s.ClusterAddress: true}
	for _, member := range s.Join {
		members[member] = true
	}
	return len(members)
}

func (s *settings) node() node.Config {
	cfg := node.Config{
		RouterID:          s.RouterID,
		AS:                s.AS,
		DataDir:           s.DataDir,
		Socket:            s.Socket,
		Dataplane:         s.Dataplane,
		Labels:            s.Labels,
		PopLabels:         s.PopLabels,
		CoreInterfaces:    s.CoreInterfaces,
		Transit:           s.Transit,
		GracefulRestart:   time.Duration(s.GracefulRestart),
		MemberName:        s.MemberName,
		ClusterAddress:    s.ClusterAddress.AddrPort,
		ClusterKeyFile:    s.ClusterKeyFile,
		FloatingInterface: s.FloatingInterface,
		BootstrapExpect:   s.BootstrapExpect,
		Witness:           s.Witness,
		WithoutQuorum:     s.WithoutQuorum,
		HTTP:              s.HTTP,
		Version:           thisBuild().Version,
	}
	for _, member := range s.Join {
		cfg.Join = append(cfg.Join, member.AddrPort)
	}
	return cfg
}
