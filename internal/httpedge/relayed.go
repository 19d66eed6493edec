package httpedge

import (
	"context"
	"io"
	"net/http"
	"os"
	"slices"

	"github.com/spancast/spancast/internal/fault"
)

const (
	// maxPiece is the most that one call of a Relay's Send gets.
	maxPiece = 64 << 10
	// RelayWindow is how many pieces may be on their way to the viewer. It bounds what a slow
	// viewer costs the node that relays.
	RelayWindow = 16
)

// Relay is the node that has the viewer's connection.
type Relay interface {
	// Head sends x's status, fields and length.
	Head(x *Exchange) error
	// Send and Flush give up when ctx ends.
	Send(ctx context.Context, body []byte) error
	// Flush waits until the viewer has taken all that was sent.
	Flush(ctx context.Context) error
	// Taken counts the bytes of the body that have left for the viewer.
	Taken() int64
}

// ServeRelayed has handler answer a request that another node took in. A refusal is returned and
// not sent, since that node may ask elsewhere.
func ServeRelayed(ctx context.Context, handler Handler, x *Exchange, to Relay) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer func() {
		if x.Body != nil {
			x.Body.Close()
		}
		handler.Done(x)
	}()
	x.Via = Relayed
	if err := handler.Serve(ctx, x); err != nil {
		x.refuse(err)
		return err
	}
	if x.Abort != nil {
		defer context.AfterFunc(x.Abort, cancel)()
	}
	if x.text != "" {
		x.Length = int64(len(x.text))
	}
	if x.Err = to.Head(x); x.Err != nil || x.Length == 0 || x.Method == http.MethodHead {
		return x.Err
	}
	w := relayWriter{ctx, to}
	if x.text != "" {
		_, x.Err = io.WriteString(w, x.text)
	} else {
		x.Err = x.Body.Send(w)
	}
	if x.Err == nil {
		x.Err = to.Flush(ctx)
	}
	x.Sent = to.Taken()
	if x.Err != nil && x.Abort != nil && x.Abort.Err() != nil {
		x.Err = fault.New(fault.UnknownSession, "%w", context.Cause(x.Abort))
	}
	return x.Err
}

// relayWriter gives each piece a buffer of its own, which the relay may keep.
type relayWriter struct {
	ctx context.Context
	to  Relay
}

func (w relayWriter) Write(p []byte) (done int, _ error) {
	for piece := range slices.Chunk(p, maxPiece) {
		if err := w.to.Send(w.ctx, slices.Clone(piece)); err != nil {
			return done, err
		}
		done += len(piece)
	}
	return done, nil
}

func (w relayWriter) SendFile(f *os.File, offset, n int64) error {
	for end := offset + n; offset < end; offset += maxPiece {
		piece := make([]byte, min(end-offset, maxPiece))
		if _, err := f.ReadAt(piece, offset); err != nil {
			return err
		}
		if err := w.to.Send(w.ctx, piece); err != nil {
			return err
		}
	}
	return nil
}
