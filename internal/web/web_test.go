package web

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

func id(n uint8) pw.RouterID { return 0xC6336400 + pw.RouterID(n) } // 198.51.100.n

// fake is a member whose PE holds what a test gives it. e2e/web_test.go has the real ones.
type fake struct {
	pseudowires []report.Pseudowire
	switches    []report.Switch
	peers       []report.Peer
	follower    bool
	leader      string // the address of its MemberHandler
	broken      error
	walkTime    time.Duration
	walks       atomic.Int32
}

func (f *fake) Machine() Machine {
	role := map[bool]string{false: "leader", true: "follower"}[f.follower]
	return Machine{
		Status: report.Status{Ready: true, Role: role, RouterID: id(1)},
		Drops:  map[string]uint64{"too_big": 3}, Tunnels: map[pw.RouterID]pw.TunnelState{id(2): {}},
	}
}
func (f *fake) Health(context.Context) error            { return nil }
func (f *fake) Leading() bool                           { return !f.follower }
func (f *fake) Counters(pw.Attachment) *report.Counters { return &report.Counters{SentBytes: 7} }

func (f *fake) Members(context.Context) ([]report.Member, error) {
	return []report.Member{{Name: "m1", Fitness: &report.Fitness{}}}, nil
}

func (f *fake) Status(context.Context) (report.Status, error) { return f.Machine().Status, nil }

func (f *fake) Peers(context.Context, report.Filter) ([]report.Peer, error) { return f.peers, f.broken }

func (f *fake) DialLeader(context.Context) (net.Conn, error) {
	if f.leader == "" {
		return nil, errors.New("no leader")
	}
	return net.Dial("tcp", f.leader)
}

func (f *fake) WalkPseudowires(_ context.Context, filters []report.Filter, visit func(*report.Pseudowire)) error {
	for _, filter := range filters {
		rows := f.pseudowires
		if filter.Name == "" {
			f.walks.Add(1)
			time.Sleep(f.walkTime)
		}
		for i := range rows {
			if filter.Name == "" || filter.Name == rows[i].Name {
				visit(new(rows[i]))
			}
		}
	}
	return nil
}

func (f *fake) WalkSwitches(_ context.Context, filters []report.Filter, visit func(*report.Switch)) error {
	for _, filter := range filters {
		for _, x := range f.switches {
			if filter.Name == "" || filter.Name == x.Name {
				visit(&x)
			}
		}
	}
	return nil
}

var up = report.Condition{State: report.Up}

// everything returns a PE that has one of everything that a metric reports.
func everything() *fake {
	lost := report.Condition{State: report.Down, Cause: report.PeerDown, At: id(12)}
	small := report.Condition{State: report.Up, Cause: report.SmallMTU, At: id(7)}
	return &fake{
		pseudowires: []report.Pseudowire{
			{Name: "a-off", Condition: report.Condition{State: report.Disabled}},
			{Name: "b-backup", Condition: up, Protection: "protected", Paths: []report.Path{{Condition: up, Hops: []pw.RouterID{id(120)}}}},
			{Name: "c-bare", Condition: up, Protection: "unprotected", Paths: []report.Path{{Condition: up}, {Condition: lost}}},
			{Name: "D-Down", Condition: lost, Config: config.Pseudowire{Description: "Head \"office\"\n\x1b[2J\xff"}},
			{Name: "e-small", Condition: small, PathMTU: 1478},
			{Name: "f-unsure", Condition: report.Condition{State: report.Up, Cause: report.Unconfirmed}},
			{Name: "g-idle", Condition: report.Condition{State: report.Standby, Cause: report.AllStandby}},
			{Name: "h-spare", Condition: up, Paths: []report.Path{{Condition: up}, {Condition: report.Condition{State: report.Standby, Cause: report.SmallMTU}}}},
		},
		switches: []report.Switch{{Name: "x", Condition: lost}},
		peers: []report.Peer{{
			Address: id(2), Condition: up, Session: report.Session{State: "operational"}, Echo: "up", Watch: report.NewWatch(pw.ByEcho, 900*time.Millisecond),
			Config: config.Peer{Description: "a\\b\"\n\x1b\xff", Bandwidth: 8, BFD: 1, Password: "secret", PasswordFile: "/secret"},
		}},
	}
}

func get(h http.Handler, target string) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	h.ServeHTTP(w, httptest.NewRequest(http.MethodGet, target, nil))
	return w
}

func overviewOf(t *testing.T, h http.Handler, query string) (o overview, names []string) {
	t.Helper()
	w := get(h, "/page.json?"+query)
	if err := json.Unmarshal(w.Body.Bytes(), &o); err != nil {
		t.Fatalf("%d %s: %v", w.Code, w.Body, err)
	}
	for _, p := range o.Pseudowires.Rows {
		names = append(names, p.Name)
	}
	return o, names
}

func TestFilterAndOrder(t *testing.T) {
	h := New(everything()).Handler()
	for filter, want := range map[string][]string{
		"":                           {"D-Down", "c-bare", "e-small", "f-unsure", "g-idle", "h-spare", "b-backup", "a-off"},
		"small-mtu":                  {"e-small", "h-spare"},
		"d-dOWN":                     {"D-Down"},
		"OFFICE head":                {"D-Down"},
		"down":                       {"D-Down"},
		"protected":                  {"b-backup"},
		"up unprotected":             {"c-bare"},
		"198.51.100.120":             {"b-backup"},
		"198.51.100.12":              {"D-Down", "c-bare"},
		"peer-down at:198.51.100.12": {"D-Down", "c-bare"},
		"at:198.51.100.1":            nil,
	} {
		if _, got := overviewOf(t, h, "q="+url.QueryEscape(filter)); !cmp.Equal(got, want) {
			t.Errorf("%q finds %q, want %q", filter, got, want)
		}
	}
	if o, _ := overviewOf(t, h, ""); len(o.Faults) != 1 || o.Faults[0] != (fault{faultKey{id(12), report.PeerDown}, 3}) {
		t.Errorf("the faults are %+v", o.Faults)
	}
}

func many(n int) *fake {
	f := &fake{}
	for i := range n {
		f.pseudowires = append(f.pseudowires, report.Pseudowire{Name: fmt.Sprintf("pw%06d", i), Condition: up})
	}
	return f
}

func TestPages(t *testing.T) {
	h := New(many(2*pageSize + 3)).Handler()
	for offset, want := range map[int][2]int{0: {0, pageSize}, pageSize + 1: {pageSize, pageSize}, 2 * pageSize: {2 * pageSize, 3}, 1e9: {2 * pageSize, 3}} {
		o, names := overviewOf(t, h, fmt.Sprint("pseudowires=", offset))
		if got := [2]int{o.Pseudowires.Offset, len(names)}; got != want || names[0] != fmt.Sprintf("pw%06d", want[0]) {
			t.Errorf("from %d: offset and rows are %v, want %v; the first is %s", offset, got, want, names[0])
		}
	}
	for _, query := range []string{"peers=-1", "switches=x", "q=" + strings.Repeat("x", maxSearch+1)} {
		if w := get(h, "/page.json?"+query); w.Code != http.StatusBadRequest {
			t.Errorf("%s: %d", query, w.Code)
		}
	}
}

func TestWatchersShareOneScan(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := everything()
		f.walkTime = 100 * time.Millisecond
		h := New(f).Handler()
		var wg sync.WaitGroup
		for range 20 {
			wg.Go(func() { get(h, "/page.json") })
		}
		wg.Wait()
		time.Sleep(scanKeepFactor*f.walkTime - time.Millisecond)
		get(h, "/page.json")
		first := f.walks.Load()
		time.Sleep(2 * time.Millisecond)
		get(h, "/page.json")
		if first != 1 || f.walks.Load() != 2 {
			t.Errorf("%d walks while the scan was cached and %d after that, want 1 and 2", first, f.walks.Load())
		}
	})
}

func TestAFollowerAsksTheLeader(t *testing.T) {
	leader := httptest.NewServer(New(everything()).MemberHandler(http.NotFoundHandler()))
	f := many(1)
	f.follower, f.leader = true, leader.Listener.Addr().String()
	h := New(f).Handler()
	if o, names := overviewOf(t, h, "q=down"); !cmp.Equal(names, []string{"D-Down"}) || o.Status.Stale || o.Status.Role != "follower" {
		t.Errorf("with a leader: %v, %+v", names, o.Status)
	}
	leader.Close()
	f.leader = ""
	if o, names := overviewOf(t, h, ""); !cmp.Equal(names, []string{"pw000000"}) || !o.Status.Stale || o.Status.Reason != "no leader" {
		t.Errorf("with none: %v, %+v", names, o.Status)
	}
}

func TestThePortOnlyReads(t *testing.T) {
	h := New(everything()).Handler()
	paths := []string{"/", "/metrics", "/metrics/pseudowires", "/healthz", "/readyz", "/page.json"}
	files, _ := fs.ReadDir(page, "page")
	for _, file := range files {
		if file.Name() != "index.html" {
			paths = append(paths, "/"+file.Name())
		}
	}
	for _, path := range paths {
		w := get(h, path)
		if w.Code != http.StatusOK || w.Header().Get("Content-Security-Policy") != contentSecurityPolicy || strings.Contains(w.Body.String(), "secret") {
			t.Errorf("GET %s: %d %v %s", path, w.Code, w.Header(), w.Body)
		}
		w = httptest.NewRecorder()
		h.ServeHTTP(w, httptest.NewRequest(http.MethodPost, path, nil))
		if w.Code != http.StatusMethodNotAllowed {
			t.Errorf("POST %s: %d", path, w.Code)
		}
	}
	for _, path := range []string{"/v1/config", "/v1/cluster/backup", memberPath, "/debug/pprof/", "/page/"} {
		if w := get(h, path); w.Code != http.StatusNotFound {
			t.Errorf("GET %s: %d", path, w.Code)
		}
	}
}

func TestAddress(t *testing.T) {
	for text, good := range map[string]bool{
		"": true, ":9646": true, "127.0.0.1:9646": true, "[::1]:9646": true, "localhost:80": true,
		"9646": false, "127.0.0.1": false, ":0": false, ":65536": false, ":http": false, "pe1:9646": false, "http://127.0.0.1:9646": false,
	} {
		if err := new(Address).UnmarshalText([]byte(text)); (err == nil) != good {
			t.Errorf("%q: %v", text, err)
		}
	}
}

// BenchmarkScan times a scan of 100,000 pseudowires, and the search that each refresh of the status page makes in it.
func BenchmarkScan(b *testing.B) {
	f := many(100_000)
	c, _ := scanAll(b.Context(), f)
	b.Run("take", func(b *testing.B) {
		for b.Loop() {
			_, _ = scanAll(b.Context(), f)
		}
	})
	b.Run("search", func(b *testing.B) {
		for b.Loop() {
			selectPage[report.Pseudowire](&c.pseudowires, parseSearch("pw09 up"), 0)
		}
	})
}
