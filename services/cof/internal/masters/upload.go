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

	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/datadir"
	"github.com/spancast/spancast/internal/media"
	"github.com/spancast/spancast/internal/media/index"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

const (
	versionBytes = 12
	// maxNotes keeps a catalogue record near 1 KiB. The index has them all.
	maxNotes = 4
)

// Upload is a file on its way to becoming a master copy.
type Upload struct {
	shelf *Shelf
	dir   string
	media *summedFile
}

// Begin starts an upload, which the caller must Discard.
func (s *Shelf) Begin() (*Upload, error) {
	dir, err := os.MkdirTemp(s.incoming, "")
	if err != nil {
		return nil, err
	}
	u := &Upload{shelf: s, dir: dir}
	if u.media, err = createSummed(u.path(Media)); err != nil {
		return nil, errors.Join(err, os.RemoveAll(dir))
	}
	return u, nil
}

func (u *Upload) path(part Part) string {
	return filepath.Join(u.dir, fileName(asset.MainRendition, part))
}

// Write appends to the file.
func (u *Upload) Write(p []byte) (int, error) { return u.media.Write(p) }

// Size returns the count of bytes written.
func (u *Upload) Size() int64 { return u.media.size }

// Discard removes whatever Place has not taken.
func (u *Upload) Discard() error {
	u.media.close()
	return os.RemoveAll(u.dir)
}

// Finish makes the file durable, indexes it, and returns its version and description.
func (u *Upload) Finish(ctx context.Context, name string) (version string, r *commonv1.Rendition, err error) {
	digest, err := u.media.finish()
	if err != nil {
		return "", nil, err
	}
	r = &commonv1.Rendition{
		Name: asset.MainRendition, Size: u.Size(), Sha256: hex.EncodeToString(digest),
		ContentType: media.ContentType(u.media.data, u.Size(), name),
	}
	indexDigest, err := u.index(ctx, r)
	if unstreamable, ok := errors.AsType[*media.UnstreamableError](err); ok {
		r.DownloadOnlyReason = unstreamable.Reason
		err = errors.Join(os.Remove(u.path(Index)), os.Remove(u.path(Index)+sumsSuffix))
	}
	// The type is in the version because it is sent with the bytes, and may come from the name.
	sum := sha256.Sum256(slices.Concat(digest, indexDigest, []byte(r.GetContentType())))
	return hex.EncodeToString(sum[:versionBytes]), r, err
}

func (u *Upload) index(ctx context.Context, r *commonv1.Rendition) (digest []byte, err error) {
	stored, err := createSummed(u.path(Index))
	if err != nil {
		return nil, err
	}
	defer stored.close()
	film, err := media.Index(ctx, u.media.data, u.Size(), stored.data)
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
	described := &commonv1.Film{
		Container: string(film.Container), Duration: durationpb.New(film.Duration), BitRate: film.BitRate,
		IndexSize: indexSize, Notes: film.Notes[:min(len(film.Notes), maxNotes)],
	}
	for _, track := range film.Tracks {
		if !slices.Contains(described.GetCodecs(), string(track.Codec)) {
			described.Codecs = append(described.Codecs, string(track.Codec))
		}
	}
	return described
}

// Place makes the upload the durable master copy of record. The caller holds the asset's lock.
// A copy of the same version is overwritten file by file, which mends a damaged one.
func (u *Upload) Place(record *commonv1.Asset) error {
	text, err := protojson.MarshalOptions{UseProtoNames: true, Multiline: true}.Marshal(record)
	if err != nil {
		return err
	}
	if err := datadir.WriteFile(filepath.Join(u.dir, "asset.json"), text, 0o600); err != nil {
		return err
	}
	files, err := os.ReadDir(u.dir)
	if err != nil {
		return err
	}
	dir := u.shelf.versionDir(Version{asset.KeyOf(record.GetKey()), record.GetVersion()})
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	for _, f := range files {
		if err := os.Rename(filepath.Join(u.dir, f.Name()), filepath.Join(dir, f.Name())); err != nil {
			return err
		}
	}
	for ; err == nil && len(dir) >= len(u.shelf.masters); dir = filepath.Dir(dir) {
		err = datadir.Sync(dir)
	}
	return err
}
