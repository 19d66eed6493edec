package masters

import (
	"context"

	"github.com/spancast/spancast/internal/asset"
	cfv1 "github.com/spancast/spancast/pkg/api/cf/v1"
)

var parts = map[cfv1.Part]Part{cfv1.Part_PART_MEDIA: Media, cfv1.Part_PART_INDEX: Index}

// OpenFetched opens the file that a request over Cf names.
func (s *Shelf) OpenFetched(ctx context.Context, r *cfv1.FetchRequest) (*File, error) {
	return s.OpenFile(ctx, Version{asset.KeyOf(r.GetKey()), r.GetVersion()}, r.GetRendition(), parts[r.GetPart()])
}

// OpenFetched is the same for an upload that has been finished.
func (u *Upload) OpenFetched(r *cfv1.FetchRequest) (*File, error) {
	return openFile(context.Background(), disk(u.dir), fileName(r.GetRendition(), parts[r.GetPart()]))
}

// Slices returns the number of slices in the file.
func (f *File) Slices() int64 { return asset.Slices(f.Size) }
