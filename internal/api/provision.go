package api

import (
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
	return redacted(b.Edit(r.Context(), edit))
}

func servePatch(b Backend, w http.ResponseWriter, r *http.Request) (any, error) {
	var patch Patch
	if err := readJSON(w, r, &patch); err != nil {
		return nil, err
	}
	return redacted(b.Update(r.Context(), patch.Names, func(doc *config.Document) error { return doc.Patch(patch.Set) }))
}

func redacted(diff config.Diff, err error) (any, error) {
	diff.Old.Redact()
	diff.New.Redact()
	return diff, err
}

func readJSON(w http.ResponseWriter, r *http.Request, v any) error {
	if r.ContentLength > maxRequest {
		return &http.MaxBytesError{Limit: maxRequest}
	}
	decoder := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxRequest))
	decoder.DisallowUnknownFields()
	err := decoder.Decode(v)
	if err == nil {
		if _, end := decoder.Token(); !errors.Is(end, io.EOF) {
			err = errors.New("there is more after the value")
		}
	}
	if _, large := errors.AsType[*http.MaxBytesError](err); err == nil || large {
		return err
	}
	return refusal(http.StatusBadRequest, "the request's JSON: %v", err)
}
