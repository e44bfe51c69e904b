package api

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/mspw/mspw/internal/report"
)

const (
	dialTimeout  = time.Second      // a frozen leader accepts connections and then says nothing
	electionWait = 2 * time.Second  // a write rides out an election, and no more
	readTimeout  = 30 * time.Second // for the leader to begin its answer
	writeTimeout = 5 * time.Minute
	retryEvery   = 50 * time.Millisecond
	watchEvery   = 500 * time.Millisecond
)

var errNotLeading = refusal(http.StatusMisdirectedRequest, "the leader has changed; nothing was done, so try again")

// MemberHandler serves the requests that other members forward. It never forwards them again.
func MemberHandler(b Backend) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !b.Leading() {
			fail(w, errNotLeading)
			return
		}
		serveLeading(b, w, r)
	})
}

// Handler serves the control socket. A member that does not lead forwards to the
// one that does. With no leader it refuses writes, and answers reads itself, marked stale.
func Handler(b Backend) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case b.Leading():
			serveLeading(b, w, r)
		case r.Method != http.MethodGet || r.URL.Path == backupPath: // a stale backup would pass for a current one
			forwardWrite(b, w, r)
		case r.URL.Path == statusPath:
			serveFollowerStatus(b, w, r)
		default:
			forwardRead(b, w, r)
		}
	})
}

func serveLeading(b Backend, w http.ResponseWriter, r *http.Request) {
	serveUntil(b, w, r, func(context.Context) bool { return !b.Leading() })
}

// serveUntil answers from b. It ends a stream of events once this member is no
// longer the one to ask, so that the client asks again.
func serveUntil(b Backend, w http.ResponseWriter, r *http.Request, moved func(context.Context) bool) {
	if r.URL.Path == eventsPath {
		ctx, cancel := context.WithCancel(r.Context())
		defer cancel()
		go func() {
			defer cancel()
			for sleep(ctx, watchEvery) {
				if moved(ctx) {
					return
				}
			}
		}()
		r = r.WithContext(ctx)
	}
	local(b).ServeHTTP(w, r)
}

func forwardWrite(b Backend, w http.ResponseWriter, r *http.Request) {
	deadline := time.Now().Add(electionWait)
	conn, err := dialLeader(r.Context(), b)
	for err != nil {
		if time.Now().After(deadline) || !sleep(r.Context(), retryEvery) {
			fail(w, refusal(http.StatusServiceUnavailable,
				"nothing was done, as the cluster has no leader within reach (%v): see `mspw cluster members`", err))
			return
		}
		if b.Leading() {
			serveLeading(b, w, r)
			return
		}
		conn, err = dialLeader(r.Context(), b)
	}
	resp, err := send(conn, r, writeTimeout)
	if err != nil {
		fail(w, refusal(http.StatusBadGateway, "the leader did not answer, so the request may or may not have taken effect: %v", err))
		return
	}
	defer resp.Body.Close()
	relay(w, resp)
}

func forwardRead(b Backend, w http.ResponseWriter, r *http.Request) {
	resp, err := askLeader(b, r, readTimeout)
	if err == nil {
		defer resp.Body.Close()
		relay(w, resp)
		return
	}
	markStale(w, err)
	serveUntil(b, w, r, func(ctx context.Context) bool {
		conn, err := dialLeader(ctx, b)
		if err == nil {
			_ = conn.Close()
		}
		return err == nil || b.Leading()
	})
}

// serveFollowerStatus gives the leader's counts, and the rest from this member.
func serveFollowerStatus(b Backend, w http.ResponseWriter, r *http.Request) {
	status, err := b.Status(r.Context())
	if err != nil {
		fail(w, err)
		return
	}
	leader, err := leaderStatus(b, r)
	if err != nil {
		markStale(w, err)
		status.Stale, status.Reason = true, cmp.Or(status.Reason, err.Error())
		writeJSON(w, http.StatusOK, status)
		return
	}
	leader.Role, leader.Dataplane, leader.Started = status.Role, status.Dataplane, status.Started
	leader.Ready, leader.Reason = status.Ready && leader.Ready, cmp.Or(status.Reason, leader.Reason)
	writeJSON(w, http.StatusOK, leader)
}

func leaderStatus(b Backend, r *http.Request) (status report.Status, err error) {
	resp, err := askLeader(b, r, dialTimeout)
	if err != nil {
		return status, err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return status, failure(resp)
	}
	err = json.NewDecoder(resp.Body).Decode(&status)
	return status, err
}

func markStale(w http.ResponseWriter, why error) {
	w.Header().Set(staleHeader, strings.Join(strings.Fields(why.Error()), " "))
}

func askLeader(b Backend, r *http.Request, timeout time.Duration) (*http.Response, error) {
	conn, err := dialLeader(r.Context(), b)
	if err != nil {
		return nil, err
	}
	resp, err := send(conn, r, timeout)
	if err != nil {
		return nil, fmt.Errorf("the leader did not answer: %w", err)
	}
	if resp.StatusCode == http.StatusMisdirectedRequest {
		_ = resp.Body.Close()
		return nil, errors.New("the leader is changing")
	}
	return resp, nil
}

func dialLeader(ctx context.Context, b Backend) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	return b.DialLeader(ctx)
}

// send repeats r on conn, which closes when r ends: the next request may have another leader.
func send(conn net.Conn, r *http.Request, timeout time.Duration) (*http.Response, error) {
	context.AfterFunc(r.Context(), func() { _ = conn.Close() })
	out := r.Clone(r.Context())
	out.RequestURI, out.URL.Scheme, out.URL.Host = "", "http", "leader"
	transport := &http.Transport{
		DialContext:           func(context.Context, string, string) (net.Conn, error) { return conn, nil },
		DisableKeepAlives:     true,
		DisableCompression:    true,
		ResponseHeaderTimeout: timeout,
	}
	return transport.RoundTrip(out)
}

func relay(w http.ResponseWriter, resp *http.Response) {
	w.Header()["Content-Type"] = resp.Header["Content-Type"]
	w.WriteHeader(resp.StatusCode)
	out := flushingWriter{w}
	_, _ = out.Write(nil) // a stream's client waits for the header
	if _, err := io.Copy(out, resp.Body); err != nil {
		panic(http.ErrAbortHandler) // the client must not take a part for the whole
	}
}

type flushingWriter struct{ w http.ResponseWriter }

func (f flushingWriter) Write(p []byte) (int, error) {
	n, err := f.w.Write(p)
	return n, errors.Join(err, http.NewResponseController(f.w).Flush())
}

// sleep reports whether d passed before the context ended.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
