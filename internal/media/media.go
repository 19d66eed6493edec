// Package media indexes films, so that they can be streamed from their original bytes.
package media

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/mp4"
	"github.com/spancast/spancast/internal/media/internal/source"
	"github.com/spancast/spancast/internal/media/internal/ts"
)

// UnstreamableError says that a file cannot be streamed, however often it is tried. Its field
// Reason is one sentence for the operator. Such a file can still be delivered by download.
type UnstreamableError = source.UnstreamableError

// Index finds the container of src by its content, and replaces the contents of dst with its
// index. It neither syncs nor closes dst, nor moves its offset; after an error dst is of no use.
// A long film needs a temporary file in dst's directory.
//
// A file that cannot be streamed gives an *UnstreamableError. Any other error is from src, dst
// or ctx, and another attempt may succeed.
func Index(ctx context.Context, src io.ReaderAt, size int64, dst *os.File) (film index.Film, err error) {
	if err := dst.Truncate(0); err != nil {
		return index.Film{}, err
	}
	w := index.NewWriter(dst, filepath.Dir(dst.Name()))
	defer func() {
		if closed := w.Close(); err == nil {
			err = closed
		}
	}()
	if film, err = parse(source.NewFile(ctx, src, size), w); err == nil {
		_, err = w.Finish(film)
	}
	if limit, ok := errors.AsType[*index.LimitError](err); ok {
		err = source.Refuse("The film has %s.", limit.What)
	}
	if err != nil {
		return index.Film{}, err
	}
	return film, nil
}

func parse(file *source.File, sink source.Sink) (index.Film, error) {
	found, err := probe(file)
	switch {
	case err != nil:
		return index.Film{}, err
	case found.brand != mp4.NotMP4:
		return mp4.Index(file, sink)
	case found.isTS:
		return ts.Index(file, found.layout, sink)
	}
	return index.Film{}, source.Refuse("The file is in no format that can be streamed: it is not MP4, QuickTime or MPEG-TS.")
}

// container is what the start of a file shows it to be.
type container struct {
	brand  mp4.Brand
	isTS   bool
	layout ts.Layout
}

// probe tries MP4 first, since the search for TS packets passes over anything that precedes them.
func probe(file *source.File) (found container, err error) {
	if found.brand, err = mp4.Probe(file); err == nil && found.brand == mp4.NotMP4 {
		found.layout, found.isTS, err = ts.Probe(file)
	}
	return found, err
}
