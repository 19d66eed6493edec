package source

import (
	"time"

	"github.com/spancast/spancast/internal/media/index"
)

// PointInterval is the distance between start points where there are no key frames to go by.
const PointInterval = time.Second

// Sink takes the units that a parser finds. An *index.Writer is one.
type Sink interface {
	Add(index.Unit) error
	MarkKey(index.Key) error
	AddRun(index.Run) error
}

// BitRate returns the rate, in bit/s, of so many bytes spread over span.
func BitRate(bytes int64, span time.Duration) int64 {
	// The floor keeps a film of one instant from dividing by zero or overflowing.
	return int64(float64(bytes) * 8 / max(span, time.Millisecond).Seconds())
}

// Language returns an ISO 639-2 code in lower case, or "" for "und" and for anything but letters.
func Language(code [3]byte) string {
	for i := range code {
		if code[i] |= 0x20; code[i] < 'a' || code[i] > 'z' {
			return ""
		}
	}
	if string(code[:]) == "und" {
		return ""
	}
	return string(code[:])
}
