package masters

import (
	"encoding/hex"
	"errors"
	"os"
	"path/filepath"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/fault"
	cfv1 "github.com/spancast/spancast/pkg/api/cf/v1"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

// Source gives take the slices that a request names, in order.
type Source func(r *cfv1.FetchRequest, take func(slice []byte, sum uint32) error) error

// Copy reads every file of a listed version, for the caller to Place and Discard. The indexes are
// copied too, since a version covers them, and another release might index differently.
func (s *Shelf) Copy(record *commonv1.Asset, from Source) (*Upload, error) {
	dir, err := os.MkdirTemp(s.incoming, "")
	if err != nil {
		return nil, err
	}
	u := &Upload{shelf: s, dir: dir}
	for _, r := range record.GetRenditions() {
		request := func(part cfv1.Part) *cfv1.FetchRequest {
			return &cfv1.FetchRequest{Key: record.GetKey(), Version: record.GetVersion(), Rendition: r.GetName(), Part: part}
		}
		digest, err := u.copyFile(request(cfv1.Part_PART_MEDIA), r.GetSize(), from)
		if err == nil && hex.EncodeToString(digest) != r.GetSha256() {
			err = fault.New(fault.Internal, "the copy of the rendition %q does not have the SHA-256 of its record", r.GetName())
		}
		if err == nil && r.GetFilm() != nil {
			_, err = u.copyFile(request(cfv1.Part_PART_INDEX), r.GetFilm().GetIndexSize(), from)
		}
		if err != nil {
			return nil, errors.Join(err, u.Discard())
		}
	}
	return u, nil
}

func (u *Upload) copyFile(r *cfv1.FetchRequest, size int64, from Source) (digest []byte, err error) {
	file, err := createSummed(filepath.Join(u.dir, fileName(r.GetRendition(), parts[r.GetPart()])))
	if err != nil {
		return nil, err
	}
	defer file.close()
	r.SliceCount = asset.Slices(size)
	err = from(r, func(slice []byte, sum uint32) error {
		if n := file.size / asset.SliceSize; len(slice) != asset.SliceLength(size, n) || asset.Checksum(slice) != sum {
			return fault.New(fault.Unavailable, "slice %d of the rendition %q arrived damaged", n, r.GetRendition())
		}
		_, err := file.Write(slice)
		return err
	})
	if err != nil {
		return nil, err
	}
	return file.finish()
}
