// Package web serves the daemon's read-only monitoring port: Prometheus metrics,
// health, readiness and the status page. See docs/monitoring.md.
package web

import (
	"context"
	"embed"
	"errors"
	"fmt"
	"net"
	"net/http"
	"time"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// Backend is the daemon as the monitoring port sees it. Its methods are called concurrently.
type Backend interface {
	// Machine describes this member. It never blocks.
	Machine() Machine
	// Health says what is wrong with this member itself, if anything.
	Health(context.Context) error
	Members(context.Context) ([]report.Member, error)
	Counters(pw.Attachment) *report.Counters

	// These answer from the running PE on the leader, and from the records elsewhere.
	Status(context.Context) (report.Status, error)
	Peers(context.Context, report.Filter) ([]report.Peer, error)
	// WalkPseudowires and WalkSwitches visit what each filter matches, filter by filter.
	// A row is valid only during its visit.
	WalkPseudowires(context.Context, []report.Filter, func(*report.Pseudowire)) error
	WalkSwitches(context.Context, []report.Filter, func(*report.Switch)) error

	Leading() bool
	// DialLeader connects to the leader's MemberHandler, or says why it cannot.
	DialLeader(context.Context) (net.Conn, error)
}

// Machine is what a member knows without asking the leader.
type Machine struct {
	report.Status // without the counts
	HasLeader     bool
	Drops         map[string]uint64
	Tunnels       map[pw.RouterID]pw.TunnelState
	FailedEntries int
}

const (
	// readTimeout is less than the 10 s that Prometheus allows a scrape by default.
	readTimeout   = 8 * time.Second
	healthTimeout = 5 * time.Second
	// ClientTimeout is how long a client may take to send its request, and to read the answer.
	ClientTimeout = time.Minute
)

// contentSecurityPolicy lets the page load only its own files, and forbids its scripts to turn text into markup.
const contentSecurityPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

//go:embed page
var page embed.FS

// Server answers for one member.
type Server struct {
	backend Backend
	scans   scanCache
	// detailLock allows one scrape of the per-pseudowire series at a time, since each can take much memory.
	detailLock lock
}

// New returns a member's server.
func New(b Backend) *Server {
	return &Server{backend: b, scans: scanCache{lock: newLock()}, detailLock: newLock()}
}

// Handler serves the monitoring port.
func (s *Server) Handler() http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", s.metricsHandler())
	mux.HandleFunc("GET /metrics/pseudowires", s.servePseudowireMetrics)
	mux.Handle("GET /healthz", check(s.backend.Health))
	mux.Handle("GET /readyz", check(s.ready))
	mux.HandleFunc("GET /page.json", s.serveOverview)
	mux.Handle("GET /{$}", file("index.html"))
	for _, name := range []string{"page.css", "page.js", "dom.js", "draw.js", "rows.js", "icon.svg"} {
		mux.Handle("GET /"+name, file(name))
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		h := w.Header()
		h.Set("Content-Security-Policy", contentSecurityPolicy)
		h.Set("X-Content-Type-Options", "nosniff")
		h.Set("Cross-Origin-Resource-Policy", "same-origin")
		h.Set("Cache-Control", "no-store")
		mux.ServeHTTP(w, r)
	})
}

func file(name string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) { http.ServeFileFS(w, r, page, "page/"+name) }
}

// check serves a health or readiness check.
func check(f func(context.Context) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := context.WithTimeout(r.Context(), healthTimeout)
		defer cancel()
		if err := f(ctx); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ok")
	}
}

func (s *Server) ready(context.Context) error {
	if m := s.backend.Machine(); !m.Ready {
		return errors.New(m.Reason)
	}
	return nil
}

// lock is a mutex that a request can stop waiting for.
type lock chan struct{}

func newLock() lock { return make(lock, 1) }

func (l lock) acquire(ctx context.Context) error {
	select {
	case l <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (l lock) release() { <-l }
