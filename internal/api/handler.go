package api

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// route is one operation of the API.
type route struct {
	method, path string
	serve        serveFunc
}

const (
	statusPath = "/v1/status"
	eventsPath = "/v1/events"
	backupPath = "/v1/cluster/backup"

	switchoverPath = "/v1/pseudowires/switchover"
)

var routes = []route{
	{http.MethodGet, statusPath, serveValue(Backend.Status)},
	{http.MethodGet, eventsPath, serveEvents},
	{http.MethodGet, "/v1/peers", serveFilteredList(redactedPeers)},
	{http.MethodGet, "/v1/routes", serveList(Backend.Routes)},
	{http.MethodGet, "/v1/routes/lookup", serveLookup},
	{http.MethodGet, "/v1/pseudowires", serveFilteredList(Backend.Pseudowires)},
	{http.MethodPost, switchoverPath, serveAction(Backend.Switchover)},
	{http.MethodPost, pingPath, serveProbe(Backend.Ping)},
	{http.MethodPost, tracePath, serveProbe(Backend.Trace)},
	{http.MethodGet, "/v1/switches", serveFilteredList(Backend.Switches)},
	{http.MethodGet, "/v1/config", serveExport},
	{http.MethodPost, "/v1/config", serveEdit},
	{http.MethodPatch, "/v1/config", servePatch},
	{http.MethodGet, "/v1/cluster/members", serveList(Backend.Members)},
	{http.MethodDelete, "/v1/cluster/members", serveAction(Backend.RemoveMember)},
	{http.MethodPost, "/v1/cluster/step-down", serveStepDown},
	{http.MethodGet, backupPath, serveBackup},
	{http.MethodPost, "/v1/cluster/restore", serveRestore},
}

// local returns a handler that answers from b and never forwards.
func local(b Backend) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var allowed []string
		for _, rt := range routes {
			if rt.path != r.URL.Path {
				continue
			}
			if rt.method == r.Method {
				value, err := rt.serve(b, w, r)
				respond(w, value, err)
				return
			}
			allowed = append(allowed, rt.method)
		}
		if allowed == nil {
			fail(w, statusError(http.StatusNotFound, "this daemon has no %q: is it older than the client?", r.URL.Path))
			return
		}
		w.Header().Set("Allow", strings.Join(allowed, ", "))
		fail(w, statusError(http.StatusMethodNotAllowed, "%s takes %s", r.URL.Path, strings.Join(allowed, ", ")))
	})
}

func respond(w http.ResponseWriter, value any, err error) {
	if err != nil {
		fail(w, err)
	} else if value != nil {
		writeJSON(w, http.StatusOK, value)
	}
}

func writeJSON(w http.ResponseWriter, status int, value any) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(value) // it fails only if the client has gone
}

// Error is a failure that the daemon reported and that is not a config.Faults.
type Error struct {
	Status  int // the HTTP status
	Message string
}

func (e *Error) Error() string { return e.Message }

func statusError(status int, format string, args ...any) error {
	return &Error{status, fmt.Sprintf(format, args...)}
}

var faultStatus = [...]int{
	config.Invalid: http.StatusBadRequest, config.NotFound: http.StatusNotFound, config.Conflict: http.StatusConflict,
}

// fail answers with a Failure, and with the HTTP status that suits err.
func fail(w http.ResponseWriter, err error) {
	status := http.StatusInternalServerError
	failure := Failure{Error: err.Error()}
	if faults, ok := errors.AsType[config.Faults](err); ok && len(faults) > 0 {
		status = faultStatus[faults[0].Kind]
		failure = Failure{Error: faults[0].String(), Faults: faults}
	} else if refused, ok := errors.AsType[*Error](err); ok {
		status = refused.Status
	} else if large, ok := errors.AsType[*http.MaxBytesError](err); ok {
		status = http.StatusRequestEntityTooLarge
		failure.Error = fmt.Sprintf("the request is larger than %d MiB", large.Limit>>20)
	}
	writeJSON(w, status, failure)
}

// serveFunc serves a route. It returns the value to send as JSON, or nil if it has written the answer itself or there is no body.
type serveFunc = func(Backend, http.ResponseWriter, *http.Request) (any, error)

// serveValue serves the result of a Backend method that has no parameters.
func serveValue[T any](read func(Backend, context.Context) (T, error)) serveFunc {
	return func(b Backend, _ http.ResponseWriter, r *http.Request) (any, error) { return read(b, r.Context()) }
}

// serveList serves a list that cannot be filtered.
func serveList[T any](read func(Backend, context.Context) ([]T, error)) serveFunc {
	return serveFilteredList(func(b Backend, ctx context.Context, _ report.Filter) ([]T, error) { return read(b, ctx) })
}

// serveFilteredList serves a list, with the filter that the query's parameters give.
func serveFilteredList[T any](read func(Backend, context.Context, report.Filter) ([]T, error)) serveFunc {
	return func(b Backend, w http.ResponseWriter, r *http.Request) (any, error) {
		query := r.URL.Query()
		state, stateErr := report.ParseState(query.Get("state"))
		filter := report.Filter{Name: query.Get("name"), State: state}
		peerErr := config.Parse(&filter.Peer, query.Get("peer"))
		if err := errors.Join(stateErr, peerErr); err != nil {
			return nil, statusError(http.StatusBadRequest, "%v", err)
		}
		rows, err := read(b, r.Context(), filter)
		if err == nil {
			writeRows(w, rows)
		}
		return nil, err
	}
}

// writeRows encodes one row at a time, since a long list would take a buffer of many megabytes.
func writeRows[T any](w http.ResponseWriter, rows []T) {
	w.Header().Set("Content-Type", "application/json")
	out := bufio.NewWriterSize(w, 64<<10)
	encoder := json.NewEncoder(out)
	_ = out.WriteByte('[') // writes fail only if the client has gone
	for i := range rows {
		if i > 0 {
			_ = out.WriteByte(',')
		}
		if err := encoder.Encode(&rows[i]); err != nil {
			return
		}
	}
	_, _ = out.WriteString("]\n")
	_ = out.Flush()
}

// serveAction serves an action on the object that the parameter "name" gives.
func serveAction(do func(Backend, context.Context, string) error) serveFunc {
	return func(b Backend, _ http.ResponseWriter, r *http.Request) (any, error) {
		name := r.URL.Query().Get("name")
		if name == "" {
			return nil, statusError(http.StatusBadRequest, "the parameter name is required")
		}
		return nil, do(b, r.Context(), name)
	}
}

// redactedPeers is Backend.Peers without the passwords.
//
//nolint:revive // the context comes second, as in a method expression
func redactedPeers(b Backend, ctx context.Context, filter report.Filter) ([]report.Peer, error) {
	peers, err := b.Peers(ctx, filter)
	peers = slices.Clone(peers)
	for i := range peers {
		peers[i].Config.Redact()
	}
	return peers, err
}

func serveLookup(b Backend, _ http.ResponseWriter, r *http.Request) (any, error) {
	target, err := pw.ParsePrefix(r.URL.Query().Get("target"))
	if err != nil {
		return nil, statusError(http.StatusBadRequest, "target: %v", err)
	}
	return b.Lookup(r.Context(), target)
}

func serveEvents(b Backend, w http.ResponseWriter, r *http.Request) (any, error) {
	events := b.Events(r.Context())
	w.Header().Set("Content-Type", "application/x-ndjson")
	control := http.NewResponseController(w)
	encoder := json.NewEncoder(w)
	_ = control.Flush() // if the client has gone, the context ends, and so does the loop
	for event := range events {
		if err := encoder.Encode(event); err != nil {
			break
		}
		if err := control.Flush(); err != nil {
			break
		}
	}
	return nil, nil
}

func serveStepDown(b Backend, _ http.ResponseWriter, r *http.Request) (any, error) {
	return nil, b.StepDown(r.Context())
}

// watchedWriter notes whether anything has been written.
type watchedWriter struct {
	io.Writer
	written bool
}

func (w *watchedWriter) Write(p []byte) (int, error) {
	w.written = true
	return w.Writer.Write(p)
}

func serveBackup(b Backend, w http.ResponseWriter, r *http.Request) (any, error) {
	w.Header().Set("Content-Type", "application/octet-stream")
	out := &watchedWriter{Writer: w}
	err := b.Backup(r.Context(), out)
	if err != nil && out.written {
		panic(http.ErrAbortHandler) // this breaks the connection, so that the client sees that the backup is incomplete
	}
	return nil, err
}

func serveRestore(b Backend, w http.ResponseWriter, r *http.Request) (any, error) {
	return nil, b.Restore(r.Context(), http.MaxBytesReader(w, r.Body, maxBackup))
}
