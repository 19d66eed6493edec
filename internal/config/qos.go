package config

import (
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spancast/spancast/internal/timespan"
)

// QoS is how a service's viewers are admitted and served. Its zero value is the default.
type QoS struct {
	// Class and RateLimit are for downloads. A stream has its own rate, which is always guaranteed.
	Class          Class     `json:"class,omitempty"          yaml:"class,omitempty"`
	RateLimit      BitRate   `json:"rate_limit,omitempty"     yaml:"rate_limit,omitempty"`
	Priority       Priority  `json:"priority,omitempty"       yaml:"priority,omitempty"`
	FastStart      FastStart `json:"fast_start,omitempty"     yaml:"fast_start,omitempty"`
	DSCP           DSCP      `json:"dscp,omitempty"           yaml:"dscp,omitempty"`
	Retransmission Switch    `json:"retransmission,omitempty" yaml:"retransmission,omitempty"`
}

// Class is what a download is promised.
type Class string

// The classes.
const (
	BestEffort Class = "best_effort"
	Guaranteed Class = "guaranteed"
)

// UnmarshalText accepts any letter case, and a hyphen or a space.
func (c *Class) UnmarshalText(text []byte) error {
	return oneOf(c, strings.NewReplacer("-", "_", " ", "_").Replace(string(text)), "class", BestEffort, Guaranteed)
}

// Priority ranks viewers.
type Priority string

// The priorities.
const (
	Low    Priority = "low"
	Normal Priority = "normal"
	High   Priority = "high"
)

// UnmarshalText accepts any letter case.
func (p *Priority) UnmarshalText(text []byte) error {
	return oneOf(p, string(text), "priority", Low, Normal, High)
}

// Switch is empty where a setting is left to its default.
type Switch string

// The positions of a Switch.
const (
	On  Switch = "true"
	Off Switch = "false"
)

// UnmarshalText accepts the words of YAML 1.1 too.
func (s *Switch) UnmarshalText(text []byte) error {
	word := strings.ToLower(string(text))
	if known, ok := map[string]Switch{"on": On, "yes": On, "off": Off, "no": Off}[word]; ok {
		word = string(known)
	}
	return oneOf(s, word, "switch", On, Off)
}

func oneOf[T ~string](into *T, text, what string, words ...T) error {
	if *into = T(strings.ToLower(text)); slices.Contains(words, *into) {
		return nil
	}
	list := string(words[0])
	for _, word := range words[1 : len(words)-1] {
		list += ", " + string(word)
	}
	return fmt.Errorf("%.60q is no %s; write %s or %s", text, what, list, words[len(words)-1])
}

// BitRate is in bit/s. Zero is no limit.
type BitRate int64

const (
	minBitRate = 8e3
	maxBitRate = 1e15
	// ratePrefixes are the powers of 1,000, from the first.
	ratePrefixes = "kMGT"
	noRate       = "none"
)

// A capital B is refused, since it stands for bytes.
var ratePattern = regexp.MustCompile(`^([0-9]+(?:\.[0-9]+)?) ?([kKmMgGtT]?)(?:bits?(?:/s)?|bps|b/s)$`)

// UnmarshalText accepts the usual spellings of bits a second, and "none".
func (r *BitRate) UnmarshalText(text []byte) error {
	if *r = 0; strings.EqualFold(string(text), noRate) {
		return nil
	}
	parts := ratePattern.FindStringSubmatch(string(text))
	if parts == nil {
		return fmt.Errorf("%.60q is no bit rate; write it like 800kbit/s, 2.5Mbit/s or 10Gbit/s, or write %s", text, noRate)
	}
	rate, _ := strconv.ParseFloat(parts[1], 64) // too large a number gives infinity
	if prefix := strings.ToLower(parts[2]); prefix != "" {
		rate *= math.Pow10(3 + 3*strings.Index(strings.ToLower(ratePrefixes), prefix))
	}
	if rate < minBitRate || rate > maxBitRate {
		return fmt.Errorf("%.60q is not from %v to %v", text, BitRate(minBitRate), BitRate(maxBitRate))
	}
	*r = BitRate(math.Round(rate))
	return nil
}

func (r BitRate) String() string {
	if r == 0 {
		return noRate
	}
	unit, prefix := 1.0, ""
	for _, next := range ratePrefixes {
		if float64(r) >= unit*1000 {
			unit, prefix = unit*1000, string(next)
		}
	}
	return strconv.FormatFloat(float64(r)/unit, 'f', -1, 64) + prefix + "bit/s"
}

// MarshalText undoes UnmarshalText.
func (r BitRate) MarshalText() ([]byte, error) { return []byte(r.String()), nil }

// FastStart is how much of a film is sent ahead of its time at the start.
type FastStart time.Duration

const maxFastStart = time.Minute

// UnmarshalText wants a unit.
func (f *FastStart) UnmarshalText(text []byte) error {
	d, err := timespan.Parse(string(text))
	if *f = FastStart(d); err != nil || d < 0 || d > maxFastStart {
		return fmt.Errorf("%.60q is no time from 0s to 60s; write it like 2s or 500ms", text)
	}
	return nil
}

// MarshalText undoes UnmarshalText.
func (f FastStart) MarshalText() ([]byte, error) { return []byte(time.Duration(f).String()), nil }

// DSCP is a Differentiated Services code point (RFC 2474).
type DSCP uint8

var dscpPattern = regexp.MustCompile(`^(?:cs([0-7])|af([1-4])([1-3]))$`)

// UnmarshalText accepts a number, or a name of RFC 4594.
func (d *DSCP) UnmarshalText(text []byte) error {
	const expedited, bits = 46, 6
	name := strings.ToLower(string(text))
	number, err := strconv.ParseUint(name, 10, bits)
	switch parts := dscpPattern.FindStringSubmatch(name); {
	case err == nil:
		*d = DSCP(number)
	case name == "ef":
		*d = expedited
	case parts == nil:
		return fmt.Errorf("%.60q is no DSCP; write a number from 0 to 63, or a name like af41, cs4 or ef", text)
	case parts[1] != "":
		*d = DSCP(parts[1][0]-'0') << 3
	default:
		*d = DSCP(parts[2][0]-'0')<<3 | DSCP(parts[3][0]-'0')<<1
	}
	return nil
}

// MarshalText undoes UnmarshalText.
func (d DSCP) MarshalText() ([]byte, error) { return strconv.AppendUint(nil, uint64(d), 10), nil }
