package web

import (
	"errors"
	"maps"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	dto "github.com/prometheus/client_model/go"
	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"
	"go.yaml.in/yaml/v4"
)

// scrapeAll returns both routes' text, and the families as Prometheus reads them.
func scrapeAll(t *testing.T, f *fake) (string, map[string]*dto.MetricFamily) {
	t.Helper()
	h := New(f).Handler()
	text := get(h, "/metrics").Body.String() + get(h, "/metrics/pseudowires").Body.String()
	parser := expfmt.NewTextParser(model.LegacyValidation)
	families, err := parser.TextToMetricFamilies(strings.NewReader(text))
	if err != nil {
		t.Fatalf("%v in:\n%s", err, text)
	}
	return text, families
}

func labelsOf(family *dto.MetricFamily) (names []string) {
	for _, label := range family.Metric[0].Label {
		names = append(names, label.GetName())
	}
	return names
}

func doc(t *testing.T, name string) string {
	t.Helper()
	text, err := os.ReadFile("../../docs/" + name)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestSeries(t *testing.T) {
	text, families := scrapeAll(t, everything())
	for _, line := range []string{
		`mspw_pseudowires{router_id="198.51.100.1",state="up"} 5`,
		`mspw_switches{router_id="198.51.100.1",state="up"} 0`,
		`mspw_pseudowires_small_mtu{router_id="198.51.100.1"} 1`,
		`mspw_pseudowires_unconfirmed{router_id="198.51.100.1"} 1`,
		`mspw_pseudowires_all_standby{router_id="198.51.100.1"} 1`,
		`mspw_pseudowire_path_mtu_bytes{name="e-small",router_id="198.51.100.1"} 1478`,
		`mspw_pseudowire_small_mtu{name="e-small",router_id="198.51.100.1",at="198.51.100.7"} 1`,
		`mspw_peer_echo_up{peer="198.51.100.2",router_id="198.51.100.1"} 1`,
		`mspw_peer_detection_time_seconds{peer="198.51.100.2",router_id="198.51.100.1"} 0.9`,
		`mspw_pseudowires_unprotected{router_id="198.51.100.1"} 1`,
		`mspw_pseudowire_fault{name="D-Down",router_id="198.51.100.1",at="198.51.100.12",cause="peer-down"} 1`,
		`description="a\\b\"���"`, `description="Head \"office\"��[2J�"`,
	} {
		if !strings.Contains(text, line) {
			t.Errorf("no %s in:\n%s", line, text)
		}
	}
	if families["go_goroutines"] == nil || families["process_open_fds"] == nil {
		t.Error("the Go or the process collector is missing")
	}
	some := get(New(everything()).Handler(), "/metrics/pseudowires?prefix=a-&prefix=c-").Body.String()
	if got := strings.Count(some, "\nmspw_pseudowire_up{"); got != 2 {
		t.Errorf("two prefixes give %d pseudowires", got)
	}
}

func TestOnlyAWorkingLeaderReportsThePE(t *testing.T) {
	follower, failing := everything(), everything()
	follower.follower, failing.broken = true, errors.New("the disk hangs")
	for f, wantError := range map[*fake]float64{follower: 0, failing: 1} {
		_, families := scrapeAll(t, f)
		if got := families["mspw_scrape_error"].Metric[0].Gauge.GetValue(); got != wantError {
			t.Errorf("mspw_scrape_error is %v, want %v", got, wantError)
		}
		for name := range families {
			if regexp.MustCompile(`^mspw_(pseudowires|switches|peer|ldp|bfd|labels|cluster_member)`).MatchString(name) ||
				f.follower && strings.HasPrefix(name, "mspw_pseudowire") {
				t.Errorf("follower: %t, and there is %s", f.follower, name)
			}
		}
	}
}

// TestTheManualListsEveryMetric compares the names, types and labels, on which users rely, with the manual's tables.
func TestTheManualListsEveryMetric(t *testing.T) {
	listed, served := map[string]string{}, map[string]string{}
	for _, row := range regexp.MustCompile("(?m)^\\| `(mspw_\\w+)` \\| (\\w+) \\|([^|]*)\\|").FindAllStringSubmatch(doc(t, "monitoring.md"), -1) {
		listed[row[1]] = row[2] + " " + strings.Trim(strings.ReplaceAll(row[3], "`", ""), " ")
	}
	_, families := scrapeAll(t, everything())
	for name, family := range families {
		if strings.HasPrefix(name, "mspw_") {
			labels := slices.DeleteFunc(labelsOf(family), func(l string) bool { return l == routerLabel })
			served[name] = strings.ToLower(family.GetType().String()) + " " + strings.Join(slices.Sorted(slices.Values(labels)), ", ")
		}
	}
	if diff := cmp.Diff(served, listed); diff != "" {
		t.Errorf("-served +listed:\n%s", diff)
	}
}

func TestAlertsNameRealMetricsAndLabels(t *testing.T) {
	var file struct {
		Groups []struct {
			Rules []struct {
				Alert, Expr string
				Annotations map[string]string
			}
		}
	}
	if err := yaml.Unmarshal([]byte(doc(t, "alerts.yml")), &file); err != nil || len(file.Groups) == 0 {
		t.Fatalf("alerts.yml has no groups: %v", err)
	}
	_, families := scrapeAll(t, everything())
	quoted, word := regexp.MustCompile(`"[^"]*"`), regexp.MustCompile(`\b[a-z_]\w*`)
	for _, group := range file.Groups {
		for _, rule := range group.Rules {
			// The words of PromQL that the rules use, and what Prometheus itself adds.
			known := strings.Fields("and by increase max min on rate sum up job instance")
			words := word.FindAllString(quoted.ReplaceAllString(rule.Expr, ""), -1)
			for _, name := range words {
				if family := families[name]; family != nil {
					known = append(append(known, name), labelsOf(family)...)
				}
			}
			annotations := strings.Join(slices.Collect(maps.Values(rule.Annotations)), " ")
			for _, use := range regexp.MustCompile(`\$labels\.(\w+)`).FindAllStringSubmatch(annotations, -1) {
				words = append(words, use[1])
			}
			if unknown := slices.DeleteFunc(words, func(w string) bool { return slices.Contains(known, w) }); len(unknown) > 0 || rule.Expr == "" {
				t.Errorf("%s names %q, which no scrape has", rule.Alert, unknown)
			}
		}
	}
}
