package api

import (
	"encoding"
	"encoding/json"
	"flag"
	"os"
	"path"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

var update = flag.Bool("update", false, "rewrite docs/openapi.json")

type object = map[string]any

// binary stands for a body that is not JSON.
type binary struct{}

var filters = []string{"name?", "state?", "peer?"}

// operations describes the parameters and types of each route, which reflection cannot find.
var operations = map[string]struct {
	id, summary       string
	query             []string // a question mark makes one optional
	request, response any
}{
	"GET /v1/status":                  {"getStatus", "Sum up the PE and this member", nil, nil, report.Status{}},
	"GET /v1/events":                  {"followEvents", "Follow changes, one on each line; the stream ends when the leader changes", nil, nil, report.Event{}},
	"GET /v1/peers":                   {"listPeers", "List the peers; a peer's name is its address", filters, nil, []report.Peer{}},
	"GET /v1/routes":                  {"listRoutes", "List the routes", nil, nil, []config.Route{}},
	"GET /v1/routes/lookup":           {"lookUpTarget", "Explain the choice of next hops", []string{"target"}, nil, report.Lookup{}},
	"GET /v1/pseudowires":             {"listPseudowires", "List the pseudowires; with a name, also its counters and events", filters, nil, []report.Pseudowire{}},
	"POST /v1/pseudowires/switchover": {"switchOver", "Move a pseudowire to its standby path", []string{"name"}, nil, nil},
	"POST /v1/pseudowires/ping":       {"ping", "Probe a pseudowire's far end once", nil, report.Probe{}, report.Hop{}},
	"POST /v1/pseudowires/trace":      {"trace", "Probe each PE on a pseudowire's path", nil, report.Probe{}, report.Trace{}},
	"GET /v1/switches":                {"listSwitches", "List the cross-connects", filters, nil, []report.Switch{}},
	"GET /v1/config":                  {"exportConfig", "Get the provisioning, without passwords", nil, nil, config.Document{}},
	"POST /v1/config":                 {"editConfig", "Put and delete objects, all or none", nil, config.Edit{}, config.Diff{}},
	"PATCH /v1/config":                {"patchConfig", "Change some keys of the named objects; null restores a default", nil, Patch{}, config.Diff{}},
	"GET /v1/cluster/members":         {"listMembers", "List the members", nil, nil, []report.Member{}},
	"DELETE /v1/cluster/members":      {"removeMember", "Take a member out of the cluster", []string{"name"}, nil, nil},
	"POST /v1/cluster/step-down":      {"stepDown", "Make the leader hand over", nil, nil, nil},
	"GET /v1/cluster/backup":          {"backUp", "Get every record, passwords included", nil, nil, binary{}},
	"POST /v1/cluster/restore":        {"restore", "Replace every record with a backup's", nil, binary{}, nil},
}

// TestOpenAPI compares docs/openapi.json with the routes and the types that they carry.
func TestOpenAPI(t *testing.T) {
	if len(operations) != len(routes) {
		t.Errorf("%d operations are described, and %d are served", len(operations), len(routes))
	}
	schemas, paths := schemas{}, map[string]object{}
	for _, rt := range routes {
		if _, ok := operations[rt.method+" "+rt.path]; !ok {
			t.Fatalf("%s %s is not described", rt.method, rt.path)
		}
		if paths[rt.path] == nil {
			paths[rt.path] = object{}
		}
		paths[rt.path][strings.ToLower(rt.method)] = schemas.operation(rt)
	}
	want, err := json.MarshalIndent(object{
		"openapi": "3.1.0",
		"info": object{
			"title": "mspw", "version": "1",
			"description": "Served on the daemon's Unix socket. An answer from a member with no leader has the header " + staleHeader + ", with the reason.",
		},
		"paths":      paths,
		"components": object{"schemas": schemas},
	}, "", "  ")
	const file = "../../docs/openapi.json"
	want = append(want, '\n')
	if err == nil && *update {
		err = os.WriteFile(file, want, 0o644)
	}
	if err != nil {
		t.Fatal(err)
	}
	got, err := os.ReadFile(file)
	if diff := cmp.Diff(string(got), string(want)); err != nil || diff != "" {
		t.Errorf("run go test ./internal/api -update: %v\n%s", err, diff)
	}
}

type schemas object

func (s schemas) operation(rt route) object {
	described := operations[rt.method+" "+rt.path]
	success := object{"description": "Done"}
	op := object{"operationId": described.id, "summary": described.summary, "responses": object{
		"200":     success,
		"default": object{"description": "Refused or failed", "content": s.content(Failure{})},
	}}
	if described.response != nil {
		success["content"] = s.content(described.response)
	}
	if described.request != nil {
		op["requestBody"] = object{"required": true, "content": s.content(described.request)}
	}
	var parameters []object
	for _, name := range described.query {
		name, optional := strings.CutSuffix(name, "?")
		parameters = append(parameters, object{"name": name, "in": "query", "required": !optional, "schema": object{"type": "string"}})
		op["parameters"] = parameters
	}
	return op
}

func (s schemas) content(body any) object {
	media := "application/json"
	switch body.(type) {
	case binary:
		return object{"application/octet-stream": object{}}
	case report.Event:
		media = "application/x-ndjson"
	}
	return object{media: object{"schema": s.of(reflect.TypeOf(body))}}
}

func (s schemas) of(t reflect.Type) object {
	switch {
	case t == reflect.TypeFor[json.RawMessage]():
		return object{}
	case t == reflect.TypeFor[time.Time]():
		return object{"type": "string", "format": "date-time"}
	case t == reflect.TypeFor[pw.Bandwidth]():
		return object{"type": "integer", "description": "bits per second"}
	case t.Kind() == reflect.Pointer:
		return object{"oneOf": []object{s.of(t.Elem()), {"type": "null"}}}
	case t.Implements(reflect.TypeFor[encoding.TextMarshaler]()), t.Kind() == reflect.String:
		return object{"type": "string"}
	}
	switch t.Kind() {
	case reflect.Bool:
		return object{"type": "boolean"}
	case reflect.Float64:
		return object{"type": "number"}
	case reflect.Slice, reflect.Array:
		return object{"type": "array", "items": s.of(t.Elem())}
	case reflect.Map:
		return object{"type": "object", "additionalProperties": s.of(t.Elem())}
	case reflect.Struct:
		name, properties := path.Base(t.PkgPath())+"."+t.Name(), object{}
		for _, field := range reflect.VisibleFields(t) {
			if key, _, _ := strings.Cut(field.Tag.Get("json"), ","); !field.Anonymous {
				properties[key] = s.of(field.Type)
			}
		}
		for key, property := range properties {
			if config.IsPasswordKey(key) {
				property.(object)["writeOnly"] = true
			}
		}
		s[name] = object{"type": "object", "properties": properties}
		return object{"$ref": "#/components/schemas/" + name}
	default:
		return object{"type": "integer"}
	}
}
