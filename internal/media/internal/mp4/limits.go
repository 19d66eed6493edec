package mp4

import "github.com/spancast/spancast/internal/media/index"

// Nesting needs no limit: the parser follows fixed paths, and never recurses.
const (
	// maxTopBoxes allows a fragment for every frame of a day at 60 frames a second.
	maxTopBoxes = 1 << 24
	// maxChildren bounds the boxes directly inside another. Usually there are under twenty.
	maxChildren = 4096
	// maxTracks counts the tracks that are dropped too.
	maxTracks = index.MaxTracks
	// maxDescriptions bounds the sample entries of a track. Usually there is one.
	maxDescriptions = 64
	// maxEdits bounds an edit list. Usually there are one or two entries.
	maxEdits = 1 << 16
	// maxConfigSize bounds an avcC, hvcC or esds box, and the parameter sets in a key frame.
	maxConfigSize = 64 << 10
	// maxLeadingNALUnits bounds the search for parameter sets before a key frame's first slice.
	maxLeadingNALUnits = 1024
	// maxSeconds bounds a time stamp. It admits those that count from 1970 or 1900, and keeps
	// sums of microseconds within 63 bits.
	maxSeconds = 1 << 36
	// maxTicks keeps sums of time stamps within 63 bits.
	maxTicks = 1 << 61

	// windowSize is what each table of each track holds in memory.
	windowSize = 16 << 10
)
