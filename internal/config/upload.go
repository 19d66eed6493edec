package config

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
)

const defaultMaxUpload = 4 << 30

// Upload says what viewers may upload to a service, and what becomes of it (7.5).
type Upload struct {
	MaxSize Size `json:"max_size,omitempty" yaml:"max_size,omitempty"`
	// CopyToOrigin is on unless it is Off.
	CopyToOrigin Switch `json:"copy_to_origin,omitempty" yaml:"copy_to_origin,omitempty"`
}

// Limit returns the size of the largest file.
func (u Upload) Limit() int64 { return int64(cmp.Or(u.MaxSize, defaultMaxUpload)) }

// Size is a count of bytes.
type Size int64

// UnmarshalText wants a unit.
func (s *Size) UnmarshalText(text []byte) error {
	if n, err := strconv.ParseFloat(string(text), 64); err == nil && n > 0 {
		return fmt.Errorf("it has no unit; write it as %.30sGiB or %.30sMiB", text, text)
	}
	// The library drops commas, which would read 1,5GiB as 15GiB.
	size, err := humanize.ParseBytes(string(text))
	if err != nil || size == 0 || size > math.MaxInt64/2 || strings.Contains(string(text), ",") {
		return errors.New("write a size above zero, like 500GiB or 1.5TiB")
	}
	*s = Size(size)
	return nil
}

// MarshalText uses the largest unit that leaves nothing over.
func (s Size) MarshalText() ([]byte, error) {
	n, unit := int64(s), "B"
	for _, larger := range []string{"KiB", "MiB", "GiB", "TiB"} {
		if n == 0 || n%1024 != 0 {
			break
		}
		n, unit = n/1024, larger
	}
	return fmt.Append(nil, n, unit), nil
}
