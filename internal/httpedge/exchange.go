// Package httpedge serves viewers over HTTP. Handlers see only the types in this file, and so know
// no HTTP library; fasthttp carries HTTP/1.1 for them.
package httpedge

import (
	"context"
	"io"
	"net/http"
	"net/netip"
	"os"
	"time"

	"github.com/spancast/spancast/internal/fault"
)

// Handler answers requests.
type Handler interface {
	// Serve fills in x's answer, or returns why it refuses. ctx ends when the server stops.
	Serve(ctx context.Context, x *Exchange) error
	// Done is called once for each Serve, when the answer has been sent or has broken off.
	Done(x *Exchange)
}

// Exchange is one request and its answer. It is reused after Done.
type Exchange struct {
	Method, Host string
	// Path and Query are still escaped.
	Path, Query string
	Client      netip.Addr
	Header      Header
	Started     time.Time
	Via         Via

	Status int
	Fields []Field
	// Length is the Content-Length of Body. A HEAD has the length alone.
	Length int64
	Body   Body
	// DSCP marks the packets of the answer.
	DSCP uint8
	// Abort, when it is set and ends, resets the connection in mid-body.
	Abort context.Context

	// Sent counts the bytes of the body that left, and Err is why the exchange failed.
	Sent int64
	Err  error

	text string
	// lasting is how many of Fields a refusal keeps.
	lasting int
}

// Via is how a request reached this node. Nothing that the viewer writes has a say in it.
type Via uint8

// The ways of a request.
const (
	Direct Via = iota
	// Relayed is by a node that also passes the answer on.
	Relayed
	// Forwarded is by a node that passes on the viewer's packets, and never sees the answer.
	Forwarded
)

// Header gives a request's fields. The lines of a repeated field are joined with commas.
type Header interface{ Get(name string) string }

// Field is one header field of an answer.
type Field struct{ Name, Value string }

// Body is the content of an answer.
type Body interface {
	// Send writes all of it.
	Send(w Writer) error
	// Close is called once, whether or not Send was.
	Close()
}

// Writer takes a body.
type Writer interface {
	io.Writer
	// SendFile sends n bytes of f from offset, without copying them where the system allows. It
	// leaves f's own offset alone, so connections can share a file.
	SendFile(f *os.File, offset, n int64) error
}

// Set adds a field to the answer.
func (x *Exchange) Set(name, value string) { x.Fields = append(x.Fields, Field{name, value}) }

// Text answers with a line for people.
func (x *Exchange) Text(status int, line string) {
	x.Status, x.text = status, line+"\n"
	x.Set("Content-Type", "text/plain; charset=utf-8")
	x.Set("X-Content-Type-Options", "nosniff")
	x.Set("Cache-Control", "no-store")
}

// ReadOnly answers 405 to anything but GET and HEAD, and reports whether the request may go on.
func (x *Exchange) ReadOnly() bool {
	if x.Method == http.MethodGet || x.Method == http.MethodHead {
		return true
	}
	x.Set("Allow", "GET, HEAD")
	x.Text(http.StatusMethodNotAllowed, "only GET and HEAD are allowed here")
	return false
}

// Redirect answers 302, to a place that may be another next time. The query goes along.
func (x *Exchange) Redirect(address, path string) {
	location := "http://" + address + path
	if x.Query != "" {
		location += "?" + x.Query
	}
	x.Status = http.StatusFound
	x.Set("Location", location)
	x.Set("Cache-Control", "no-store")
}

func (x *Exchange) refuse(err error) {
	x.Err, x.Fields = err, x.Fields[:x.lasting]
	status := fault.Of(err).HTTPStatus()
	if status == http.StatusServiceUnavailable {
		x.Set("Retry-After", "1")
	}
	x.Text(status, fault.ForViewer(err))
}
