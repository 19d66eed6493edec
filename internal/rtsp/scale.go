package rtsp

import (
	"errors"
	"math"
	"regexp"
	"strconv"
)

// MaxScale is the fastest play, in either direction, and its inverse the slowest.
const MaxScale = 64

// ErrScale reports a Scale that is no number, or is zero.
var ErrScale = errors.New("the scale must be a number other than 0, like 8, -8 or 0.5; to stand still, send PAUSE")

var scalePattern = regexp.MustCompile(`^[-+]?([0-9]{1,9}\.?[0-9]*|\.[0-9]+)$`)

// ParseScale parses a Scale header (RFC 2326 §12.34), and returns the nearest scale that is served.
func ParseScale(header string) (float64, error) {
	scale, _ := strconv.ParseFloat(header, 64)
	if !scalePattern.MatchString(header) || scale == 0 {
		return 0, ErrScale
	}
	return math.Copysign(min(max(math.Abs(scale), 1.0/MaxScale), MaxScale), scale), nil
}

// FormatScale returns a Scale header's value.
func FormatScale(scale float64) string { return strconv.FormatFloat(scale, 'f', -1, 64) }
