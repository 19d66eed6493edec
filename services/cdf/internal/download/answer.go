package download

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"syscall"

	"github.com/spancast/spancast/internal/httpedge"
	"github.com/spancast/spancast/services/cdf/internal/store"
)

// Content is the bytes of a File, as a store.Handle gives them.
type Content interface {
	Extent(ctx context.Context, offset, end int64) (store.Extent, error)
	Suspect(offset, length int64)
	Close()
}

// Answer fills in x. It takes over content, and waits for the first byte, so that content which
// cannot be had is refused before a header has promised it. ctx also bounds the sending.
func Answer(ctx context.Context, x *httpedge.Exchange, f *File, content Content) error {
	b := &body{ctx: ctx, content: content}
	x.Body = b
	x.Status, b.spans = plan(x.Method, x.Header, f, b.one[:0])
	x.Set("ETag", f.ETag)
	if f.LastModified != "" {
		x.Set("Last-Modified", f.LastModified)
	}
	switch x.Status {
	case http.StatusNotModified:
		return nil
	case http.StatusPreconditionFailed:
		x.Text(x.Status, "the file is not the version that the request's condition names")
		return nil
	case http.StatusRequestedRangeNotSatisfiable:
		x.Set("Content-Range", "bytes */"+strconv.FormatInt(f.Size, 10))
		x.Text(x.Status, fmt.Sprintf("the file has %d bytes", f.Size))
		return nil
	}
	x.Set("Accept-Ranges", "bytes")
	x.Set("X-Content-Type-Options", "nosniff")
	if len(b.spans) > 1 {
		x.Set("Content-Type", b.divide(f))
	} else if x.Set("Content-Type", f.ContentType); x.Status == http.StatusPartialContent {
		x.Set("Content-Range", contentRange(b.spans[0], f.Size))
	}
	for _, span := range b.spans {
		x.Length += span.End - span.Start
	}
	for _, divider := range b.dividers {
		x.Length += int64(len(divider))
	}
	if x.Method == http.MethodHead {
		return nil
	}
	_, err := content.Extent(ctx, b.spans[0].Start, b.spans[0].End)
	return err
}

func contentRange(s Span, size int64) string {
	text := append(make([]byte, 0, 64), "bytes "...)
	text = append(strconv.AppendInt(text, s.Start, 10), '-')
	text = append(strconv.AppendInt(text, s.End-1, 10), '/')
	return string(strconv.AppendInt(text, size, 10))
}

type body struct {
	ctx     context.Context // the body is sent after Answer has returned
	content Content
	spans   []Span
	one     [1]Span
	// dividers go before each span of a multipart body, and after the last.
	dividers []string
}

// divide makes the body multipart (RFC 9110 §14.6), and returns its type.
func (b *body) divide(f *File) string {
	boundary := rand.Text()
	for _, span := range b.spans {
		b.dividers = append(b.dividers,
			fmt.Sprintf("\r\n--%s\r\nContent-Type: %s\r\nContent-Range: %s\r\n\r\n", boundary, f.ContentType, contentRange(span, f.Size)))
	}
	b.dividers = append(b.dividers, "\r\n--"+boundary+"--\r\n")
	return "multipart/byteranges; boundary=" + boundary
}

func (b *body) Send(w httpedge.Writer) error {
	for i, span := range b.spans {
		if err := b.sendDivider(w, i); err != nil {
			return err
		}
		if err := b.sendSpan(w, span); err != nil {
			return err
		}
	}
	return b.sendDivider(w, len(b.spans))
}

func (b *body) sendDivider(w io.Writer, i int) (err error) {
	if b.dividers != nil {
		_, err = io.WriteString(w, b.dividers[i])
	}
	return err
}

func (b *body) sendSpan(w httpedge.Writer, span Span) error {
	for offset := span.Start; offset < span.End; {
		ready, err := b.content.Extent(b.ctx, offset, span.End)
		switch {
		case err != nil:
		case ready.File != nil:
			// These errors are the file's. The answer breaks off, and the next one fetches again.
			if err = w.SendFile(ready.File, offset, ready.Length); errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, io.EOF) || errors.Is(err, syscall.EIO) {
				b.content.Suspect(offset, ready.Length)
			}
		default:
			_, err = w.Write(ready.Data)
		}
		if err != nil {
			return err
		}
		offset += ready.Length
	}
	return nil
}

func (b *body) Close() { b.content.Close() }
