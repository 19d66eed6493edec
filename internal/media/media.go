// Package media indexes films, so that they can be streamed from their original bytes.
package media

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/source"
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

func parse(*source.File, *index.Writer) (index.Film, error) {
	return index.Film{}, source.Refuse("The file is in no format that can be streamed.")
}
