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
	"slices"
	"strings"
	"time"

	"github.com/mspw/mspw/internal/report"
)

const (
	dialTimeout  = time.Second      // short, because a frozen leader accepts a connection and then never answers
	electionWait = 2 * time.Second  // how long a write waits for a leader to be elected
	readTimeout  = 30 * time.Second // how long the leader may take to begin its answer to a read
	writeTimeout = 5 * time.Minute  // the same for a write
	retryEvery   = 50 * time.Millisecond
	watchEvery   = 500 * time.Millisecond
)

var errNotLeading = statusError(http.StatusMisdirectedRequest, "the leader has changed; nothing was done, so try again")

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

// Handler serves the control socket. A follower forwards each request to the leader.
// If there is no leader, it refuses writes, and answers reads itself and marks the answers stale.
func Handler(b Backend) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case needsQuorum(r) && b.LostQuorum() != nil:
			forwardWrite(b, w, r)
		case b.Leading():
			serveLeading(b, w, r)
		case r.Method != http.MethodGet || r.URL.Path == backupPath:
			// A backup counts as a write, because nothing in the file would show that it was stale.
			forwardWrite(b, w, r)
		case r.URL.Path == statusPath:
			serveFollowerStatus(b, w, r)
		default:
			forwardRead(b, w, r)
		}
	})
}

// needsQuorum reports whether a request changes or copies the records. A probe or a switchover does neither.
func needsQuorum(r *http.Request) bool {
	if r.Method == http.MethodGet {
		return r.URL.Path == backupPath
	}
	return !slices.Contains([]string{pingPath, tracePath, switchoverPath}, r.URL.Path)
}

type confirmationKey struct{}

// NeedsConfirming reports whether a request's answer goes out as the latest, so that a quorum must confirm it.
func NeedsConfirming(ctx context.Context) bool { return ctx.Value(confirmationKey{}) != nil }

func serveLeading(b Backend, w http.ResponseWriter, r *http.Request) {
	if err := b.LostQuorum(); err != nil && !needsQuorum(r) {
		markStale(w, err)
	} else {
		r = r.WithContext(context.WithValue(r.Context(), confirmationKey{}, true))
	}
	serveUntil(b, w, r, func(context.Context) bool { return !b.Leading() })
}

// serveUntil answers from b. It ends a stream of events once leaderChanged returns true, so that the client asks again.
func serveUntil(b Backend, w http.ResponseWriter, r *http.Request, leaderChanged func(context.Context) bool) {
	if r.URL.Path == eventsPath {
		ctx, cancel := context.WithCancel(r.Context())
		defer cancel()
		go func() {
			defer cancel()
			for {
				err := sleep(ctx, watchEvery)
				if err != nil || leaderChanged(ctx) {
					return
				}
			}
		}()
		r = r.WithContext(ctx)
	}
	local(b).ServeHTTP(w, r)
}

// forwardWrite forwards a request that only the leader may serve. It waits for an election that is under way.
func forwardWrite(b Backend, w http.ResponseWriter, r *http.Request) {
	deadline := time.Now().Add(electionWait)
	conn, err := dialLeader(r.Context(), b)
	for err != nil {
		giveUp := time.Now().After(deadline)
		if !giveUp {
			interrupted := sleep(r.Context(), retryEvery)
			giveUp = interrupted != nil
		}
		if giveUp {
			fail(w, statusError(http.StatusServiceUnavailable,
				"nothing was done, as the cluster has no leader within reach (%v): see `mspw cluster members`", err))
			return
		}
		if b.Leading() && b.LostQuorum() == nil {
			serveLeading(b, w, r)
			return
		}
		conn, err = dialLeader(r.Context(), b)
	}
	resp, err := send(conn, r, writeTimeout)
	if err != nil {
		fail(w, statusError(http.StatusBadGateway, "the leader did not answer, so the request may or may not have taken effect: %v", err))
		return
	}
	defer resp.Body.Close()
	relay(w, resp)
}

// forwardRead forwards a read to the leader. If that fails, it answers from this member's records.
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

// serveFollowerStatus answers with the leader's status, but with this member's role, data plane and start time.
// The answer is ready only if both are.
func serveFollowerStatus(b Backend, w http.ResponseWriter, r *http.Request) {
	status, err := b.Status(r.Context())
	if err != nil {
		fail(w, err)
		return
	}
	leader, err := leaderStatus(b, r)
	if err != nil {
		markStale(w, err)
		status.Stale = true
		status.Reason = cmp.Or(status.Reason, err.Error())
		writeJSON(w, http.StatusOK, status)
		return
	}
	leader.Role = status.Role
	leader.Dataplane = status.Dataplane
	leader.Started = status.Started
	leader.Witness = status.Witness
	leader.Ready = status.Ready && leader.Ready
	leader.Reason = cmp.Or(status.Reason, leader.Reason)
	writeJSON(w, http.StatusOK, leader)
}

func leaderStatus(b Backend, r *http.Request) (status report.Status, err error) {
	resp, err := askLeader(b, r, dialTimeout)
	if err != nil {
		return status, err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return status, readFailure(resp)
	}
	err = json.NewDecoder(resp.Body).Decode(&status)
	return status, err
}

func markStale(w http.ResponseWriter, why error) {
	oneLine := strings.Join(strings.Fields(why.Error()), " ")
	w.Header().Set(staleHeader, oneLine)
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

// send sends a copy of r on conn. It closes conn when r ends, because the next request may have to go to another leader.
func send(conn net.Conn, r *http.Request, timeout time.Duration) (*http.Response, error) {
	context.AfterFunc(r.Context(), func() { _ = conn.Close() })
	out := r.Clone(r.Context())
	out.RequestURI = ""
	out.URL.Scheme = "http"
	out.URL.Host = "leader"
	transport := &http.Transport{
		DialContext:           func(context.Context, string, string) (net.Conn, error) { return conn, nil },
		DisableKeepAlives:     true,
		DisableCompression:    true,
		ResponseHeaderTimeout: timeout,
	}
	return transport.RoundTrip(out)
}

// relay copies the leader's response to the client.
func relay(w http.ResponseWriter, resp *http.Response) {
	w.Header()["Content-Type"] = resp.Header["Content-Type"]
	w.WriteHeader(resp.StatusCode)
	out := flushingWriter{w}
	_, _ = out.Write(nil) // this sends the header, for which the client of a stream of events waits
	if _, err := io.Copy(out, resp.Body); err != nil {
		panic(http.ErrAbortHandler) // this breaks the connection, so that the client sees that the answer is incomplete
	}
}

type flushingWriter struct{ w http.ResponseWriter }

func (f flushingWriter) Write(p []byte) (int, error) {
	n, err := f.w.Write(p)
	return n, errors.Join(err, http.NewResponseController(f.w).Flush())
}

// sleep waits for d. It returns the context's error if that ends first.
func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
