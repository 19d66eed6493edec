package masters

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/spancast/spancast/internal/media"
	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/packager"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

// maxNotes keeps a catalogue record near 1 KiB. The index has the rest.
const maxNotes = 4

// incoming is one rendition of an upload.
type incoming struct {
	dir, rendition string
	media          *summedFile
}

func (f incoming) path(part Part) string { return filepath.Join(f.dir, fileName(f.rendition, part)) }

// finish makes the file durable and indexes it. sum covers all that is delivered of it.
func (f incoming) finish(ctx context.Context, name string) (r *commonv1.Rendition, sum []byte, err error) {
	digest, err := f.media.finish()
	if err != nil {
		return nil, nil, err
	}
	r = &commonv1.Rendition{
		Name: f.rendition, Size: f.media.size, Sha256: hex.EncodeToString(digest),
		ContentType: media.ContentType(f.media.data, f.media.size, name),
	}
	indexDigest, err := f.index(ctx, r)
	if unstreamable, ok := errors.AsType[*media.UnstreamableError](err); ok {
		r.DownloadOnlyReason = unstreamable.Reason
		err = errors.Join(os.Remove(f.path(Index)), os.Remove(f.path(Index)+sumsSuffix))
	}
	// The type is in the sum because it is sent with the bytes, and may come from the name.
	all := sha256.Sum256(slices.Concat(digest, indexDigest, []byte(r.GetContentType())))
	return r, all[:], err
}

func (f incoming) index(ctx context.Context, r *commonv1.Rendition) (digest []byte, err error) {
	stored, err := createSummed(f.path(Index))
	if err != nil {
		return nil, err
	}
	defer stored.close()
	film, err := media.Index(ctx, f.media.data, f.media.size, stored.data)
	if err != nil {
		return nil, err
	}
	if _, err := io.Copy(&stored.summer, stored.data); err != nil {
		return nil, err
	}
	r.Film = describe(film, stored.size)
	return stored.finish()
}

func describe(film index.Film, indexSize int64) *commonv1.Film {
	described := &commonv1.Film{Container: string(film.Container), Duration: durationpb.New(film.Duration), BitRate: film.BitRate, IndexSize: indexSize}
	notes := film.Notes
	if err := packager.Check(&film); err != nil {
		described.Unpackageable, notes = true, slices.Concat([]string{err.Error() + " So the film has no HLS or DASH."}, notes)
	}
	described.Notes = notes[:min(len(notes), maxNotes)]
	for _, track := range film.Tracks {
		if !slices.Contains(described.GetCodecs(), string(track.Codec)) {
			described.Codecs = append(described.Codecs, string(track.Codec))
		}
	}
	return described
}
