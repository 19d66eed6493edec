package masters

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"os"
	"path/filepath"
	"slices"

	"github.com/dustin/go-humanize"
	"google.golang.org/protobuf/encoding/protojson"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/datadir"
	"github.com/spancast/spancast/internal/fault"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

const (
	versionBytes = 12
	// keepFree is left on the disk for whatever shares it, etcd above all.
	keepFree = 256 << 20
)

// CheckSpace refuses where the disk of the node that is named cannot take so many more bytes.
func (s *Shelf) CheckSpace(need int64, node string) error {
	free, err := datadir.FreeBytes(s.incoming)
	if err == nil && free-keepFree < need {
		return fault.New(fault.NoSpace, "the %s has %s of disk left, too little for this file", node, humanize.IBytes(uint64(free)))
	}
	return err
}

// Upload is an asset's files on their way to becoming a master copy.
type Upload struct {
	shelf *Shelf
	dir   string
	// The last of files is the one being written.
	files []incoming
}

// Begin starts an upload with the main rendition. The caller must Discard it.
func (s *Shelf) Begin() (*Upload, error) {
	dir, err := os.MkdirTemp(s.incoming, "")
	if err != nil {
		return nil, err
	}
	u := &Upload{shelf: s, dir: dir}
	if err := u.Next(asset.MainRendition); err != nil {
		return nil, errors.Join(err, os.RemoveAll(dir))
	}
	return u, nil
}

// Next starts the file of another rendition, unless the asset can have none of that name.
func (u *Upload) Next(rendition string) (err error) {
	taken := make([]string, len(u.files))
	for i, f := range u.files {
		taken[i] = f.rendition
	}
	if err := asset.CheckNewRendition(taken, rendition); err != nil {
		return err
	}
	f := incoming{dir: u.dir, rendition: rendition}
	if f.media, err = createSummed(f.path(Media)); err == nil {
		u.files = append(u.files, f)
	}
	return err
}

func (u *Upload) current() incoming { return u.files[len(u.files)-1] }

// Write appends to the current file.
func (u *Upload) Write(p []byte) (int, error) { return u.current().media.Write(p) }

// Size returns the count of bytes in the current file.
func (u *Upload) Size() int64 { return u.current().media.size }

// Discard removes whatever Place has not taken.
func (u *Upload) Discard() error {
	for _, f := range u.files {
		f.media.close()
	}
	return os.RemoveAll(u.dir)
}

// Finish makes the files durable, indexes them, and returns their version and descriptions. name is
// that of the first file.
func (u *Upload) Finish(ctx context.Context, name string) (version string, renditions []*commonv1.Rendition, err error) {
	var sum []byte
	all := sha256.New()
	for _, f := range u.files {
		var r *commonv1.Rendition
		if r, sum, err = f.finish(ctx, name); err != nil {
			return "", nil, err
		}
		all.Write(slices.Concat([]byte(f.rendition), []byte{0}, sum))
		renditions = append(renditions, r)
	}
	// A lone file always has the same name, and its version is its own sum.
	if len(u.files) > 1 {
		sum = all.Sum(nil)
	}
	return hex.EncodeToString(sum[:versionBytes]), renditions, nil
}

// Place makes the upload the durable master copy of record. The caller holds the asset's lock.
// A copy of the same version is overwritten file by file, which mends a damaged one.
func (u *Upload) Place(ctx context.Context, record *commonv1.Asset) error {
	text, err := protojson.MarshalOptions{UseProtoNames: true, Multiline: true}.Marshal(record)
	if err != nil {
		return err
	}
	if err := datadir.WriteFile(filepath.Join(u.dir, "asset.json"), text, 0o600); err != nil {
		return err
	}
	return u.shelf.keeper.put(ctx, u.dir, Version{asset.KeyOf(record.GetKey()), record.GetVersion()}.path())
}
