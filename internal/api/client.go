package api

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"net"
	"net/http"
	"net/url"
	"syscall"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// Client talks to a daemon's control socket. A refused change comes back as a
// config.Faults, and any other failure that the daemon reports as an *Error.
type Client struct {
	// OnStale, if not nil, is called with the reason when an answer comes from a member that found no leader.
	OnStale func(reason string)

	transport *http.Transport
}

// NewClient returns a client of the daemon at socket. It holds no connection between calls.
func NewClient(socket string) *Client {
	return &Client{transport: &http.Transport{
		DisableKeepAlives:  true,
		DisableCompression: true,
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			conn, err := new(net.Dialer).DialContext(ctx, "unix", socket)
			if err != nil {
				return nil, dialError(socket, err)
			}
			return conn, nil
		},
	}}
}

// ErrNoDaemon is wrapped by the error of a call that found nobody listening.
var ErrNoDaemon = errors.New("no daemon is running")

func dialError(socket string, err error) error {
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED):
		return fmt.Errorf("%w at %s: start one with `mspw run`, or name its socket with --socket", ErrNoDaemon, socket)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("permission denied on %s: run as root, or as the daemon's user", socket)
	}
	return err
}

// Status returns the member's summary.
func (c *Client) Status(ctx context.Context) (report.Status, error) {
	return call[report.Status](ctx, c, http.MethodGet, statusPath, nil)
}

// Peers lists the peers that match.
func (c *Client) Peers(ctx context.Context, f report.Filter) ([]report.Peer, error) {
	return call[[]report.Peer](ctx, c, http.MethodGet, "/v1/peers"+query(f), nil)
}

// Peer returns one peer.
func (c *Client) Peer(ctx context.Context, address pw.RouterID) (report.Peer, error) {
	return findByName(ctx, c.Peers, config.PeersSection, address.String())
}

// Pseudowires lists the pseudowires that match.
func (c *Client) Pseudowires(ctx context.Context, f report.Filter) ([]report.Pseudowire, error) {
	return call[[]report.Pseudowire](ctx, c, http.MethodGet, "/v1/pseudowires"+query(f), nil)
}

// Pseudowire returns one pseudowire, with its counters and last events.
func (c *Client) Pseudowire(ctx context.Context, name string) (report.Pseudowire, error) {
	return findByName(ctx, c.Pseudowires, config.PseudowiresSection, name)
}

// Switches lists the cross-connects that match.
func (c *Client) Switches(ctx context.Context, f report.Filter) ([]report.Switch, error) {
	return call[[]report.Switch](ctx, c, http.MethodGet, "/v1/switches"+query(f), nil)
}

// Switch returns one cross-connect.
func (c *Client) Switch(ctx context.Context, name string) (report.Switch, error) {
	return findByName(ctx, c.Switches, config.SwitchesSection, name)
}

// Routes lists the routes.
func (c *Client) Routes(ctx context.Context) ([]config.Route, error) {
	return call[[]config.Route](ctx, c, http.MethodGet, "/v1/routes", nil)
}

// Lookup explains the choice of next hops for a target.
func (c *Client) Lookup(ctx context.Context, target pw.Prefix) (report.Lookup, error) {
	return call[report.Lookup](ctx, c, http.MethodGet, "/v1/routes/lookup?target="+url.QueryEscape(target.String()), nil)
}

// Export returns the provisioning, without passwords.
func (c *Client) Export(ctx context.Context) (config.Document, error) {
	return call[config.Document](ctx, c, http.MethodGet, "/v1/config", nil)
}

// Edit changes the provisioning atomically.
func (c *Client) Edit(ctx context.Context, edit config.Edit) (config.Diff, error) {
	return call[config.Diff](ctx, c, http.MethodPost, "/v1/config", edit)
}

// Patch changes some keys of the named objects.
func (c *Client) Patch(ctx context.Context, patch Patch) (config.Diff, error) {
	return call[config.Diff](ctx, c, http.MethodPatch, "/v1/config", patch)
}

// Switchover moves a pseudowire to its backup path.
func (c *Client) Switchover(ctx context.Context, name string) error {
	return c.copy(ctx, http.MethodPost, "/v1/pseudowires/switchover?name="+url.QueryEscape(name), nil, io.Discard)
}

// Members lists the cluster's members.
func (c *Client) Members(ctx context.Context) ([]report.Member, error) {
	return call[[]report.Member](ctx, c, http.MethodGet, "/v1/cluster/members", nil)
}

// StepDown makes the leader hand over to another member.
func (c *Client) StepDown(ctx context.Context) error {
	return c.copy(ctx, http.MethodPost, "/v1/cluster/step-down", nil, io.Discard)
}

// RemoveMember takes a member out of the cluster.
func (c *Client) RemoveMember(ctx context.Context, name string) error {
	return c.copy(ctx, http.MethodDelete, "/v1/cluster/members?name="+url.QueryEscape(name), nil, io.Discard)
}

// Backup writes every record to w, passwords included.
func (c *Client) Backup(ctx context.Context, w io.Writer) error {
	return c.copy(ctx, http.MethodGet, backupPath, nil, w)
}

// Restore replaces every record with a backup's.
func (c *Client) Restore(ctx context.Context, r io.Reader) error {
	return c.copy(ctx, http.MethodPost, "/v1/cluster/restore", r, io.Discard)
}

// Events yields changes as they happen, across changes of leader, until the
// context ends. If the daemon goes away, the last thing that it yields is an error.
func (c *Client) Events(ctx context.Context) iter.Seq2[report.Event, error] {
	return func(yield func(report.Event, error) bool) {
		for {
			body, err := c.open(ctx, http.MethodGet, eventsPath, nil)
			if err != nil {
				if ctx.Err() == nil {
					yield(report.Event{}, err)
				}
				return
			}
			more := yieldEvents(body, yield)
			_ = body.Close()
			if !more {
				return
			}
			// The daemon ends the stream when the leader changes, so we ask again.
			if err := sleep(ctx, retryEvery); err != nil {
				return
			}
		}
	}
}

// yieldEvents yields the events of one stream until it ends. It returns false if the consumer wants no more.
func yieldEvents(stream io.Reader, yield func(report.Event, error) bool) (more bool) {
	decoder := json.NewDecoder(stream)
	for {
		var event report.Event
		if err := decoder.Decode(&event); err != nil {
			return true
		}
		if !yield(event, nil) {
			return false
		}
	}
}

func query(f report.Filter) string {
	values := url.Values{}
	if f.Name != "" {
		values.Set("name", f.Name)
	}
	if f.State != "" {
		values.Set("state", string(f.State))
	}
	if f.Peer != 0 {
		values.Set("peer", f.Peer.String())
	}
	return "?" + values.Encode()
}

// findByName returns the one row that has the name, or a config.NotFound fault.
func findByName[T any](
	ctx context.Context, list func(context.Context, report.Filter) ([]T, error), section, name string,
) (row T, err error) {
	rows, err := list(ctx, report.Filter{Name: name})
	if err != nil {
		return row, err
	}
	if len(rows) == 0 || name == "" {
		return row, config.Faults{{Section: section, Name: name, Kind: config.NotFound, Message: "does not exist"}}
	}
	return rows[0], nil
}

// call sends request as JSON, and decodes the answer. If there is no request, the call is a read, and has a timeout.
func call[T any](ctx context.Context, c *Client, method, path string, request any) (answer T, err error) {
	var in io.Reader
	if request == nil {
		timeout := readTimeout + 10*time.Second
		if path == statusPath {
			timeout = 10 * time.Second
		}
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, timeout, fmt.Errorf("the daemon did not answer within %s: is it frozen?", timeout))
		defer cancel()
	} else {
		data, err := json.Marshal(request)
		if err != nil {
			return answer, err
		}
		if len(data) > maxRequest {
			return answer, fmt.Errorf("the request is larger than %d MiB: split it", maxRequest>>20)
		}
		in = bytes.NewReader(data)
	}
	var out bytes.Buffer
	if err := c.copy(ctx, method, path, in, &out); err != nil {
		return answer, err
	}
	if err := json.Unmarshal(out.Bytes(), &answer); err != nil {
		return answer, fmt.Errorf("read the daemon's answer: %w", err)
	}
	return answer, nil
}

// copy sends a request with the body in, and copies the answer's body to out.
func (c *Client) copy(ctx context.Context, method, path string, in io.Reader, out io.Writer) error {
	body, err := c.open(ctx, method, path, in)
	if err != nil {
		return err
	}
	defer body.Close()
	if _, err := io.Copy(out, body); err != nil {
		return fmt.Errorf("the daemon's answer was cut short: %w", err)
	}
	return nil
}

// open sends a request. If it succeeds, open returns the answer's body, which the caller must close.
func (c *Client) open(ctx context.Context, method, path string, in io.Reader) (io.ReadCloser, error) {
	req, err := http.NewRequestWithContext(ctx, method, "http://mspw"+path, in)
	if err != nil {
		return nil, err
	}
	resp, err := c.transport.RoundTrip(req)
	if errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET) {
		return nil, fmt.Errorf("the daemon stopped before it answered, so the request may or may not have taken effect: %w", err)
	}
	if err != nil {
		return nil, err
	}
	if reason := resp.Header.Get(staleHeader); reason != "" && c.OnStale != nil {
		c.OnStale(reason)
	}
	if resp.StatusCode != http.StatusOK {
		defer resp.Body.Close()
		return nil, readFailure(resp)
	}
	return resp.Body, nil
}

// readFailure converts an unsuccessful response to an error.
func readFailure(resp *http.Response) error {
	var f Failure
	if err := json.NewDecoder(resp.Body).Decode(&f); err != nil {
		f.Error = "the daemon answered " + resp.Status
	}
	if len(f.Faults) > 0 {
		return f.Faults
	}
	return &Error{resp.StatusCode, f.Error}
}
