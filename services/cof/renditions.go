package cof

import (
	"cmp"
	"slices"
	"time"

	"github.com/spancast/spancast/internal/fault"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

// maxLengthGap allows for encoders and containers that end a film a little differently.
const maxLengthGap = 2 * time.Second

// checkRenditions refuses several files among which a player could not switch. A lone file may be anything.
func checkRenditions(renditions []*commonv1.Rendition) error {
	if len(renditions) == 1 {
		return nil
	}
	const unfit = "each of several renditions must be a film that can be packaged, and %q is not. %s"
	for _, r := range renditions {
		switch film := r.GetFilm(); {
		case film == nil:
			return fault.New(fault.BadField, unfit, r.GetName(), r.GetDownloadOnlyReason())
		case film.GetUnpackageable():
			return fault.New(fault.BadField, unfit, r.GetName(), film.GetNotes()[0])
		}
	}
	byLength := func(a, b *commonv1.Rendition) int { return cmp.Compare(length(a), length(b)) }
	shortest, longest := slices.MinFunc(renditions, byLength), slices.MaxFunc(renditions, byLength)
	if length(longest)-length(shortest) > maxLengthGap {
		return fault.New(fault.BadField, "the rendition %q lasts %v and %q lasts %v; renditions of one film may differ by at most %v",
			shortest.GetName(), length(shortest), longest.GetName(), length(longest), maxLengthGap)
	}
	return nil
}

func length(r *commonv1.Rendition) time.Duration {
	return r.GetFilm().GetDuration().AsDuration().Round(time.Millisecond)
}
