package api

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"net/http"

	"github.com/mspw/mspw/internal/config"
)

func serveExport(b Backend, _ http.ResponseWriter, r *http.Request) (any, error) {
	doc, err := b.Export(r.Context())
	doc.Redact()
	return doc, err
}

func serveEdit(b Backend, w http.ResponseWriter, r *http.Request) (any, error) {
	var edit config.Edit
	if err := readJSON(w, r, &edit); err != nil {
		return nil, err
	}
	if err := edit.Put.Validate(); err != nil {
		return nil, err
	}
	diff, err := b.Edit(r.Context(), edit)
	if edit.Brief {
		const maxListed = 100
		if s := diff.Count(); s.Added+s.Changed+s.Deleted > maxListed {
			diff = config.Diff{Summary: &s}
		}
	}
	return redacted(diff, err)
}

func servePatch(b Backend, w http.ResponseWriter, r *http.Request) (any, error) {
	var patch Patch
	if err := readJSON(w, r, &patch); err != nil {
		return nil, err
	}
	change := func(doc *config.Document) error { return doc.Patch(patch.Set) }
	diff, err := b.Update(r.Context(), patch.Names, change)
	return redacted(diff, err)
}

func redacted(diff config.Diff, err error) (any, error) {
	diff.Old.Redact()
	diff.New.Redact()
	return diff, err
}

// readJSON decodes the request's body into v. It refuses unknown fields, and a body that exceeds the limits.
func readJSON(w http.ResponseWriter, r *http.Request, v any) error {
	if r.ContentLength > maxRequest {
		return &http.MaxBytesError{Limit: maxRequest}
	}
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxRequest))
	if err != nil {
		return err
	}
	if bytes.Count(body, []byte("{")) > maxObjects || bytes.Count(body, []byte(",")) > maxValues {
		return statusError(http.StatusRequestEntityTooLarge, "the request has more than %d objects or %d values: split it", maxObjects, maxValues)
	}
	decoder := json.NewDecoder(bytes.NewReader(body))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(v); err != nil {
		return statusError(http.StatusBadRequest, "the request's JSON: %v", err)
	}
	if _, err := decoder.Token(); !errors.Is(err, io.EOF) {
		return statusError(http.StatusBadRequest, "the request's JSON: there is more after the value")
	}
	return nil
}
