// Package timespan reads lengths of time as people write them.
package timespan

import (
	"strings"
	"time"

	"github.com/prometheus/common/model"
)

// Parse takes what time.ParseDuration does, and whole days and weeks too, in any case and with any spaces.
func Parse(text string) (time.Duration, error) {
	text = strings.ToLower(strings.ReplaceAll(text, " ", ""))
	if d, err := time.ParseDuration(text); err == nil {
		return d, nil
	}
	d, err := model.ParseDuration(text)
	return time.Duration(d), err
}
