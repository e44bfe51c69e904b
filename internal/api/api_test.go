package api_test

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/mspw/mspw/internal/api"
	"github.com/mspw/mspw/internal/api/apitest"
	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

const secret = "s3cret"

func addPeer() config.Edit {
	return config.Edit{Create: true, Put: config.Document{Peers: []config.Peer{{Address: 0xC6336402, PasswordFile: "/k", Password: secret}}}}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v; want an error with %q", err, want)
	}
}

// follow returns a follower of whatever listens on leader, its client, and the last reason for a stale answer.
func follow(t *testing.T, leader string) (follower *apitest.Backend, client *api.Client, stale *string) {
	follower = &apitest.Backend{State: apitest.State{
		Status: report.Status{Ready: true, Role: "follower", Dataplane: "kernel"},
		Events: []report.Event{{Name: "follower"}},
	}}
	follower.Leader.Store(&leader)
	client, stale = api.NewClient(apitest.Serve(t, api.Handler(follower))), new("")
	client.OnStale = func(reason string) { *stale = reason }
	return follower, client, stale
}

func TestFollowerForwards(t *testing.T) {
	leader := &apitest.Backend{State: apitest.State{Status: report.Status{Ready: true, Role: "leader", Dataplane: "ebpf", LabelsUsed: 7}}}
	_, client, stale := follow(t, apitest.Serve(t, api.MemberHandler(leader)))

	_, err := client.Edit(t.Context(), addPeer())
	check(t, err)
	if doc, _ := leader.Export(t.Context()); len(doc.Peers) != 1 || doc.Peers[0].Password != secret {
		t.Errorf("the leader holds %v", doc)
	}
	_, err = client.Edit(t.Context(), addPeer())
	if faults, _ := errors.AsType[config.Faults](err); len(faults) != 1 || faults[0].Kind != config.Conflict || faults[0].Name != "198.51.100.2" {
		t.Errorf("a second add gave %#v", err)
	}
	if peer, err := client.Peer(t.Context(), 0xC6336402); err != nil || peer.Config.Password != "" {
		t.Errorf("got %v, %v", peer, err)
	}
	status, err := client.Status(t.Context())
	if want := (report.Status{Ready: true, Role: "follower", Dataplane: "kernel", LabelsUsed: 7}); !reflect.DeepEqual(status, want) || err != nil {
		t.Errorf("got %v, %v; want %v", status, err, want)
	}
	var backup bytes.Buffer
	check(t, client.Backup(t.Context(), &backup))
	check(t, client.Restore(t.Context(), &backup))
	if *stale != "" {
		t.Errorf("an answer was stale: %s", *stale)
	}
}

func TestNoLeader(t *testing.T) {
	deposed := &apitest.Backend{}
	deposed.Leader.Store(new(apitest.Serve(t, api.MemberHandler(&apitest.Backend{})))) // which it must not forward to
	for name, tc := range map[string]struct{ leader, stale, write string }{
		"no quorum": {"", "there is no quorum", "nothing was done, as the cluster has no leader within reach (there is no quorum)"},
		"deposed":   {apitest.Serve(t, api.MemberHandler(deposed)), "the leader is changing", "the leader has changed; nothing was done"},
		"dying": {
			apitest.Serve(t, http.HandlerFunc(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) })),
			"the leader did not answer", "may or may not have taken effect",
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			_, client, stale := follow(t, tc.leader)
			_, err := client.Edit(t.Context(), addPeer())
			wantError(t, err, tc.write)
			if peers, err := client.Peers(t.Context(), report.Filter{}); err != nil || len(peers) != 0 || !strings.HasPrefix(*stale, tc.stale) {
				t.Errorf("got %v, %v, stale because %q", peers, err, *stale)
			}
			if status, err := client.Status(t.Context()); err != nil || !status.Stale || status.Role != "follower" {
				t.Errorf("got %v, %v", status, err)
			}
		})
	}
}

func TestStatusAnswersWhileTheLeaderIsFrozen(t *testing.T) {
	_, client, _ := follow(t, apitest.Serve(t, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() })))
	if status, err := client.Status(t.Context()); err != nil || !status.Stale {
		t.Errorf("got %v, %v", status, err)
	}
}

// electing finds its leader only after it has once found none.
type electing struct {
	*apitest.Backend
	winner *string
}

func (e electing) DialLeader(ctx context.Context) (net.Conn, error) {
	defer e.Leader.Store(e.winner)
	return e.Backend.DialLeader(ctx)
}

func TestWriteWaitsForAnElection(t *testing.T) {
	for _, winner := range []*string{nil, new(apitest.Serve(t, api.MemberHandler(&apitest.Backend{})))} {
		member := electing{&apitest.Backend{}, winner}
		member.Leader.Store(new(""))
		_, err := api.NewClient(apitest.Serve(t, api.Handler(member))).Edit(t.Context(), addPeer())
		check(t, err)
	}
}

func TestEventsFollowTheLeader(t *testing.T) {
	leader := &apitest.Backend{State: apitest.State{Events: []report.Event{{Name: "leader"}}}}
	socket := apitest.Serve(t, api.MemberHandler(leader))
	follower, client, _ := follow(t, "")
	var got []string
	for event, err := range client.Events(t.Context()) {
		check(t, err)
		got = append(got, event.Name)
		if len(got) == 3 {
			break
		}
		if len(got) == 1 {
			follower.Leader.Store(&socket)
		} else {
			follower.Leader.Store(nil)
			leader.Leader.Store(new(""))
		}
	}
	if want := "follower leader follower"; strings.Join(got, " ") != want {
		t.Errorf("events came from %v; want %s", got, want)
	}
}

type failingBackup struct{ *apitest.Backend }

func (failingBackup) Backup(_ context.Context, w io.Writer) error {
	_, _ = w.Write(make([]byte, 1<<16))
	return errors.New("disk fault")
}

func TestIncompleteBackupIsAnError(t *testing.T) {
	_, client, _ := follow(t, apitest.Serve(t, api.MemberHandler(failingBackup{&apitest.Backend{}})))
	wantError(t, client.Backup(t.Context(), io.Discard), "cut short")
}

func TestListen(t *testing.T) {
	live := apitest.Serve(t, api.Handler(&apitest.Backend{}))
	_, err := api.Listen(live)
	wantError(t, err, "a daemon already listens")
	_, err = api.NewClient(live).Status(t.Context())
	check(t, err)

	path := filepath.Join(filepath.Dir(live), "new", "sock")
	for range 2 { // the second time, over a dead daemon's socket
		listener, err := api.Listen(path)
		check(t, err)
		for name, want := range map[string]os.FileMode{path: 0o600, filepath.Dir(path): 0o700} {
			if info, err := os.Stat(name); err != nil || info.Mode().Perm() != want {
				t.Errorf("%s: %v, %v; want mode %v", name, info, err, want)
			}
		}
		listener.(*net.UnixListener).SetUnlinkOnClose(false)
		check(t, listener.Close())
	}
	if _, err := api.NewClient(path).Status(t.Context()); !errors.Is(err, api.ErrNoDaemon) {
		t.Errorf("a dead socket gave %v", err)
	}

	check(t, os.WriteFile(path+".txt", nil, 0o600))
	_, err = api.Listen(path + ".txt")
	wantError(t, err, "is not a socket")
	_, err = api.Listen("@abstract") // which has no permissions
	wantError(t, err, "give a file's path")
}

type spaces struct{}

func (spaces) Read(p []byte) (int, error) { return copy(p, bytes.Repeat([]byte(" "), len(p))), nil }

func TestBadRequests(t *testing.T) {
	backend := &apitest.Backend{}
	_, err := backend.Edit(t.Context(), addPeer())
	check(t, err)
	text := strings.NewReader
	const thePeer = `{"names": {"peers": ["198.51.100.2"]}, "set": `
	for _, tc := range []struct {
		request string
		body    io.Reader
		status  int
		want    string
	}{
		{"GET /v2/status", nil, 404, "older than the client"},
		{"PUT /v1/config", nil, 405, "takes GET, POST, PATCH"},
		{"GET /v1/peers?state=x", nil, 400, "not one of"},
		{"GET /v1/routes/lookup", nil, 400, "not a prefix"},
		{"DELETE /v1/cluster/members", nil, 400, "name is required"},
		{"POST /v1/config", text(`{"prun": true}`), 400, "unknown field"},
		{"POST /v1/config", text(`{} {}`), 400, "more after the value"},
		{"POST /v1/config", text(`{"put": {"peers": [{}]}}`), 400, "address is required"},
		{"POST /v1/config", text(`{"put": {"routes": [{"via": ["198.51.100.2"]}]}}`), 400, `has no "to"`},
		{"POST /v1/config", text(`{"put": {"switches": [{"name": "x", "segments": ["198.51.100.2:1", "198.51.100.2:2", "198.51.100.2:3"]}]}}`), 400, "not 3"},
		{"POST /v1/config", text(`{"delete": {"switches": ["x"]}}`), 404, "switch x: does not exist"},
		{"POST /v1/config", text(strings.Repeat("[", 100_000)), 400, "depth"},
		{"POST /v1/config", text(`{"put": {"peers": [` + strings.Repeat("{},", 1_000_000) + `{}]}}`), 413, "split it"},
		{"POST /v1/config", spaces{}, 413, "larger than 64 MiB"},
		{"PATCH /v1/config", text(thePeer + `{"address": "198.51.100.3"}}`), 400, "not a key that can be changed"},
		{"PATCH /v1/config", text(thePeer + `{"bfd": "1h"}}`), 400, "is outside"},
		{"PATCH /v1/config", text(thePeer + `{"password-file": "/other"}}`), 400, "must come with its password"},
	} {
		method, target, _ := strings.Cut(tc.request, " ")
		w := httptest.NewRecorder()
		api.Handler(backend).ServeHTTP(w, httptest.NewRequest(method, target, tc.body))
		var failure api.Failure
		if err := json.Unmarshal(w.Body.Bytes(), &failure); err != nil || w.Code != tc.status || !strings.Contains(failure.Error, tc.want) {
			t.Errorf("%s: got %d %s; want %d %s", tc.request, w.Code, w.Body, tc.status, tc.want)
		}
	}
	if doc, _ := backend.Export(t.Context()); doc.Len() != 1 || !doc.Peers[0].Equal(addPeer().Put.Peers[0]) {
		t.Errorf("the refusals left %v", doc)
	}
}

// FuzzRequest checks that any request gets JSON without the password, and leaves only valid objects.
func FuzzRequest(f *testing.F) {
	f.Add("POST", "config", "", `{"put": {"routes": [{"to": "0.0.0.0/0", "via": ["198.51.100.2"]}]}, "prune": true}`)
	f.Add("POST", "config", "", `{"put": {"switches": [{"name": "x", "segments": ["198.51.100.2:1", "198.51.100.3/saii=1/taii=2"]}]}}`)
	f.Add("PATCH", "config", "", `{"names": {"peers": ["198.51.100.2"]}, "set": {"bandwidth": "1G", "via": null}}`)
	f.Add("GET", "peers", "state=down&peer=198.51.100.2", "")
	f.Add("GET", "config", "", "")
	f.Add("GET", "routes/lookup", "target=65002:198.51.100.4:7", "")
	f.Fuzz(func(t *testing.T, method, path, query, body string) {
		if path == "events" || strings.HasPrefix(path, "cluster/") || strings.Contains(method+path+query+body, secret) {
			return
		}
		backend := &apitest.Backend{}
		_, err := backend.Edit(t.Context(), addPeer())
		check(t, err)
		w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/", strings.NewReader(body))
		r.Method, r.URL.Path, r.URL.RawQuery = method, "/v1/"+path, query
		api.Handler(backend).ServeHTTP(w, r)
		if !json.Valid(w.Body.Bytes()) || strings.Contains(w.Body.String(), secret) || w.Code >= http.StatusInternalServerError {
			t.Errorf("got %d %s", w.Code, w.Body)
		}
		doc, _ := backend.Export(t.Context())
		check(t, doc.Validate())
	})
}

func TestBriefEditCountsManyChanges(t *testing.T) {
	client := api.NewClient(apitest.Serve(t, api.Handler(&apitest.Backend{})))
	put := func(first, n pw.RouterID, as pw.ASN) config.Diff {
		edit := config.Edit{Brief: true, Prune: true}
		for i := range n {
			edit.Put.Peers = append(edit.Put.Peers, config.Peer{Address: 0xC6336400 + first + i, AS: as})
		}
		diff, err := client.Edit(t.Context(), edit)
		check(t, err)
		return diff
	}
	if few := put(1, 100, 1); few.New.Len() != 100 || few.Summary != nil {
		t.Errorf("100 changes gave %d objects and %v", few.New.Len(), few.Summary)
	}
	if many := put(31, 90, 2); many.New.Len()+many.Old.Len() != 0 || many.Count() != (config.Summary{Added: 20, Changed: 70, Deleted: 30}) {
		t.Errorf("120 changes gave %d objects and %v", many.New.Len(), many.Count())
	}
}

func TestALeaderWithoutAQuorumIsReadOnly(t *testing.T) {
	t.Parallel()
	leader := &apitest.Backend{NoQuorum: errors.New("the quorum is lost")}
	client, stale := api.NewClient(apitest.Serve(t, api.Handler(lostQuorum{leader}))), ""
	client.OnStale = func(reason string) { stale = reason }
	_, err := client.Edit(t.Context(), addPeer())
	wantError(t, err, "nothing was done")
	if peers, err := client.Peers(t.Context(), report.Filter{}); err != nil || len(peers) != 0 || stale != "the quorum is lost" {
		t.Errorf("got %v, %v, stale because %q", peers, err, stale)
	}
}

// lostQuorum knows of no other leader.
type lostQuorum struct{ *apitest.Backend }

func (l lostQuorum) DialLeader(context.Context) (net.Conn, error) { return nil, l.NoQuorum }
