package manager

import (
	"bufio"
	"io"
	"mime/multipart"
	"strings"
	"time"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/pkg/client"
)

// gatherTime is how long a slow sender's bytes are gathered into one message.
const gatherTime = time.Second

// form is a multipart/form-data body (RFC 7578) with a part for each rendition. It is read as it comes.
type form struct{ parts *multipart.Reader }

func newForm(body io.Reader, boundary string) form {
	// Package multipart takes a body that stops inside a part's header for a whole one, so the end of
	// the body is made an error. Only the closing boundary, whose line end is optional, avoids it.
	strict := io.MultiReader(bufio.NewReaderSize(body, asset.SliceSize), strings.NewReader("\r\n"), cutOff{})
	return form{multipart.NewReader(strict, boundary)}
}

type cutOff struct{}

func (cutOff) Read([]byte) (int, error) { return 0, io.ErrUnexpectedEOF }

// next returns nil after the last part.
func (f form) next() (*multipart.Part, error) {
	part, err := f.parts.NextPart()
	if err != nil && err != io.EOF { // only a bare EOF is the closing boundary
		return nil, fault.New(fault.BadField, "the form is malformed or cut off: %.200s", asText(err.Error()))
	}
	return part, nil
}

func (f form) main() (*multipart.Part, error) {
	part, err := f.next()
	if err == nil && (part == nil || part.FormName() != asset.MainRendition) {
		err = fault.New(fault.BadField, "a form's first part must be named %q; with curl, use -F main=@FILE, or -T FILE for no form", asset.MainRendition)
	}
	return part, err
}

func (f form) others(yield func(client.Rendition, error) bool) {
	for {
		part, err := f.next()
		if err != nil {
			yield(client.Rendition{}, err)
		}
		if part == nil || !yield(client.Rendition{Name: asText(part.FormName()), File: gathered{part}}, nil) {
			return
		}
	}
}

// gathered joins a part's reads, which are of 4 KiB at most and would each become a message.
type gathered struct{ part io.Reader }

func (g gathered) Read(p []byte) (n int, err error) {
	for start := time.Now(); n < len(p) && err == nil && time.Since(start) < gatherTime; {
		var more int
		more, err = g.part.Read(p[n:])
		n += more
	}
	return n, err
}
