package asset

import (
	"slices"

	"github.com/spancast/spancast/internal/fault"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

const (
	// MainRendition is the name of the first file of an ingest.
	MainRendition = "main"
	// MaxRenditions is how many an asset can have, the main one included.
	MaxRenditions = 32

	maxRenditionName = 32
)

// Main returns the rendition that downloads and RTSP deliver. Validation guarantees that there is one.
func Main(a *commonv1.Asset) *commonv1.Rendition { return a.GetRenditions()[0] }

// Others returns the renditions that only HLS and DASH deliver.
func Others(a *commonv1.Asset) []*commonv1.Rendition { return a.GetRenditions()[1:] }

// Transferred returns the renditions that a transfer moves, each with its index. Cache gets the others
// only as viewers ask for them.
func Transferred(a *commonv1.Asset, cache bool) []*commonv1.Rendition {
	if cache {
		return a.GetRenditions()[:1]
	}
	return a.GetRenditions()
}

// TransferSize returns the bytes of those.
func TransferSize(a *commonv1.Asset, cache bool) (size int64) {
	for _, r := range Transferred(a, cache) {
		size += r.GetSize() + r.GetFilm().GetIndexSize()
	}
	return size
}

// ValidRendition reports whether name can be a rendition's. Such a name is safe in a URL, and as a
// file's name where letter case is ignored.
func ValidRendition(name string) bool {
	for i := range len(name) {
		if c := name[i]; (c < 'a' || c > 'z') && (c < '0' || c > '9') && (i == 0 || c != '-') {
			return false
		}
	}
	return name != "" && len(name) <= maxRenditionName
}

// CheckNewRendition refuses a rendition that cannot join those whose names are taken.
func CheckNewRendition(taken []string, name string) error {
	switch {
	case !ValidRendition(name):
		return fault.New(fault.BadField, "%.50q cannot name a rendition; use 1 to %d lower-case letters, digits and hyphens, starting with a letter or a digit",
			name, maxRenditionName)
	case name == MainRendition && len(taken) > 0:
		return fault.New(fault.BadField, "the rendition %q is given twice: it is the name of the first file", name)
	case slices.Contains(taken, name):
		return fault.New(fault.BadField, "the rendition %q is given twice", name)
	case len(taken) >= MaxRenditions:
		return fault.New(fault.BadField, "an asset can have at most %d renditions", MaxRenditions)
	}
	return nil
}
