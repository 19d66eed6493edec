package cof

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/masters"
	cfv1 "github.com/spancast/spancast/pkg/api/cf/v1"
)

type contentServer struct {
	cfv1.UnimplementedContentServiceServer
	shelf  *masters.Shelf
	damage *damage
	sent   prometheus.Counter
}

var parts = map[cfv1.Part]masters.Part{cfv1.Part_PART_MEDIA: masters.Media, cfv1.Part_PART_INDEX: masters.Index}

func (s contentServer) Fetch(r *cfv1.FetchRequest, stream cfv1.ContentService_FetchServer) error {
	file, err := s.shelf.OpenFile(masters.Version{Key: asset.KeyOf(r.GetKey()), Version: r.GetVersion()}, r.GetRendition(), parts[r.GetPart()])
	if err != nil {
		return err
	}
	defer file.Close()
	if slices := asset.Slices(file.Size); r.GetSliceCount() > slices-r.GetFirstSlice() {
		return fault.New(fault.BadField, "slice_count: the file has %d slices", slices)
	}
	for n := range r.GetSliceCount() {
		data, sum, err := file.Slice(r.GetFirstSlice() + n)
		if err != nil {
			s.damage.found(asset.KeyOf(r.GetKey()))
			return err
		}
		if err := stream.Send(&cfv1.FetchResponse{Data: data, Crc32C: sum}); err != nil {
			return fault.New(fault.Cancelled, "send a slice: %w", err)
		}
		s.sent.Add(float64(len(data)))
	}
	return nil
}
