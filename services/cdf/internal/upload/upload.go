// Package upload takes viewers' files (TS 182 019 7.5), by PUT or by the core protocol of tus 1.0.
// An upload that breaks off can go on for as long as its session lasts.
package upload

import (
	"context"
	"errors"
	"io"
	"net/http"
	"strconv"
	"sync"
	"time"

	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/masters"
	"github.com/spancast/spancast/internal/viewerpath"
)

// Stall ends a request that sends nothing.
const Stall = time.Minute

// Grant is a session's right to upload one file. It lasts for one request.
type Grant interface {
	// Size is that of the file, or 0 where the IPTV platform has not said, and MaxSize its limit.
	Size() int64
	MaxSize() int64
	// Context ends when the request must stop.
	Context() context.Context
	// AfterSession has f called when the session ends.
	AfterSession(f func())
	// Reserve refuses where a file of that size would not fit.
	Reserve(size int64) error
	// Keep makes a whole file an asset. It may be called again after a failure.
	Keep(file *masters.Upload) error
	Close()
}

// Outcome is how a request went.
type Outcome struct {
	Started  time.Time
	Status   int
	Received int64
	Err      error
}

// Handler serves the URLs of upload sessions.
type Handler struct {
	Shelf *masters.Shelf
	Admit func(ctx context.Context, session string) (Grant, error)
	// Done hears of each request.
	Done func(*http.Request, Outcome)

	files sync.Map // of *file, by session
}

func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	started, header := time.Now(), w.Header()
	header.Set("Tus-Resumable", "1.0.0")
	header.Set("Cache-Control", "no-store")
	header.Set("Access-Control-Allow-Origin", "*")
	header.Set("Access-Control-Expose-Headers", "Tus-Resumable, Upload-Offset, Upload-Length, Upload-Defer-Length")
	body := &patientBody{body: r.Body, controller: http.NewResponseController(w)}
	status, err := h.serve(header, r, body)
	if status == 0 {
		status = fault.Of(err).HTTPStatus()
	}
	if err != nil {
		http.Error(w, fault.ForViewer(err), status)
	} else {
		w.WriteHeader(status)
	}
	h.Done(r, Outcome{started, status, body.received, err})
}

// serve returns a status of 0 with an error whose reason gives it.
func (h *Handler) serve(answer http.Header, r *http.Request, body *patientBody) (status int, err error) {
	const methods = "HEAD, PUT, PATCH"
	switch r.Method {
	case http.MethodHead, http.MethodPut, http.MethodPatch:
	case http.MethodOptions:
		answer.Set("Tus-Version", "1.0.0")
		answer.Set("Access-Control-Allow-Methods", methods)
		answer.Set("Access-Control-Allow-Headers", "Content-Type, Content-Range, Tus-Resumable, Upload-Offset, Upload-Length")
		return http.StatusNoContent, nil
	default:
		answer.Set("Allow", methods)
		return http.StatusMethodNotAllowed, fault.New(fault.BadField, "send the file here with PUT or PATCH")
	}
	session := viewerpath.SessionIn(r.URL.EscapedPath())
	grant, err := h.Admit(r.Context(), session)
	if err != nil {
		return 0, err
	}
	defer grant.Close()
	defer context.AfterFunc(grant.Context(), body.interrupt)()
	f := h.fileOf(session, grant)
	// A client asks again when its connection has broken, which the last request may not know yet.
	defer f.takeTurn(body.interrupt)()
	defer f.describe(answer)
	if r.Method == http.MethodHead {
		return http.StatusOK, nil
	}
	p, err := pieceOf(r.Method, r.Header, r.ContentLength)
	if err != nil {
		return 0, err
	}
	if status, err = f.receive(h.Shelf, grant, p, body); err == nil && r.Method == http.MethodPatch {
		status = http.StatusNoContent
	}
	return status, err
}

func (h *Handler) fileOf(session string, grant Grant) *file {
	stored, known := h.files.LoadOrStore(session, newFile(grant.Size()))
	f := stored.(*file)
	if !known {
		grant.AfterSession(func() {
			h.files.Delete(session)
			defer f.takeTurn(func() {})()
			f.discard()
		})
	}
	return f
}

func (f *file) describe(into http.Header) {
	into.Set("Upload-Offset", strconv.FormatInt(f.offset(), 10))
	if f.total == unknown {
		into.Set("Upload-Defer-Length", "1")
	} else {
		into.Set("Upload-Length", strconv.FormatInt(f.total, 10))
	}
}

// patientBody may take as long as it needs, while bytes keep coming.
type patientBody struct {
	body       io.Reader
	controller *http.ResponseController
	received   int64

	mu                   sync.Mutex
	reading, interrupted bool
}

var errInterrupted = errors.New("the session has ended, or another request has taken over")

func (b *patientBody) Read(p []byte) (int, error) {
	if !b.setReading(true, time.Now().Add(Stall)) {
		return 0, errInterrupted
	}
	n, err := b.body.Read(p)
	if b.received += int64(n); errors.Is(err, io.EOF) {
		b.setReading(false, time.Time{}) // a deadline that passed during the indexing would cancel the request
	}
	return n, err
}

func (b *patientBody) setReading(reading bool, deadline time.Time) (may bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.reading = reading; !b.interrupted {
		_ = b.controller.SetReadDeadline(deadline)
	}
	return !b.interrupted
}

func (b *patientBody) interrupt() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.interrupted = true; b.reading {
		_ = b.controller.SetReadDeadline(time.Now())
	}
}
