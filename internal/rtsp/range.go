package rtsp

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"
)

var (
	// ErrRangeUnit reports a Range in a unit other than normal play time.
	ErrRangeUnit = errors.New("only npt ranges are understood")
	// ErrRange reports a Range that does not parse.
	ErrRange = errors.New("the range is not valid")
)

// maxSeconds keeps a time within a time.Duration.
const maxSeconds = 1 << 32

// Range is a stretch of normal play time (RFC 2326 §3.6). In reverse play it ends before it starts.
type Range struct {
	Start, End time.Duration
	// HasStart is false for "now" and for a missing start: both mean the current position.
	HasStart, HasEnd bool
}

// ParseRange parses a Range header. Beyond the RFC it takes what set-top boxes send: no "npt=",
// no "-" after the start, "beginning", "current" and "end". Parameters such as time= are passed over.
func ParseRange(header string) (Range, error) {
	text, _, _ := strings.Cut(strings.ToLower(header), ";")
	if unit, times, ok := strings.Cut(text, "="); ok {
		if trim(unit) != "npt" {
			return Range{}, ErrRangeUnit
		}
		text = times
	}
	from, to, _ := strings.Cut(text, "-")
	from, to = trim(from), trim(to)
	var r Range
	valid := from != "" || to != ""
	switch from {
	case "", "now", "current":
	case "beginning":
		r.HasStart = true
	default:
		r.Start, r.HasStart = parseTime(from)
		valid = r.HasStart
	}
	if to != "" && to != "end" {
		r.End, r.HasEnd = parseTime(to)
		valid = valid && r.HasEnd
	}
	if !valid {
		return Range{}, ErrRange
	}
	return r, nil
}

// parseTime reads seconds or h:mm:ss. It uses no float, which could fall just short of a key frame.
func parseTime(text string) (time.Duration, bool) {
	whole, fraction, _ := strings.Cut(text, ".")
	parts := strings.Split(whole, ":")
	if len(parts) != 1 && len(parts) != 3 || fraction != "" && !isDigits(fraction) {
		return 0, false
	}
	var seconds uint64
	for i, part := range parts {
		n, err := strconv.ParseUint(part, 10, 32)
		if seconds = seconds*60 + n; err != nil || i > 0 && n > 59 || seconds >= maxSeconds {
			return 0, false
		}
	}
	nanoseconds, _ := strconv.Atoi((fraction + "000000000")[:9])
	return time.Duration(seconds)*time.Second + time.Duration(nanoseconds), true
}

// String returns the header's value. Times are cut to microseconds, the resolution of a film's
// index, so a client that sends a position back lands on the same key frame.
func (r Range) String() string {
	text := "npt=now-"
	if r.HasStart {
		text = "npt=" + FormatTime(r.Start) + "-"
	}
	if r.HasEnd {
		text += FormatTime(r.End)
	}
	return text
}

// FormatTime returns a position in seconds, as Range.String does.
func FormatTime(d time.Duration) string {
	return strings.TrimSuffix(fmt.Sprintf("%d.%06d", d/time.Second, (d%time.Second).Microseconds()), "000")
}
