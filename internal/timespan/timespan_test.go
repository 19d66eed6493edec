package timespan

import (
	"testing"
	"time"
)

func TestParse(t *testing.T) {
	for text, want := range map[string]time.Duration{"1.5s": 1500 * time.Millisecond, "7d": 168 * time.Hour, "1D 2h": 26 * time.Hour, "7": 0, "": 0, "d": 0} {
		if got, err := Parse(text); got != want || (err != nil) != (want == 0) {
			t.Errorf("%q gives %v, %v", text, got, err)
		}
	}
}
