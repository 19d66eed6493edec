package selection

import (
	"sync"
	"time"
)

const (
	// period is the statistical period of 5.2.2. This one and the one before it count.
	period = 30 * time.Second
	// A CDF is failing from minFailures on, if those are more than failingPercent of its answers.
	minFailures    = 2
	failingPercent = 20
)

type tally struct{ answers, failures int }

// Failures is how each CDF has answered lately. One that is passed over for failing is forgotten
// within two periods, and so gets another chance. The zero value is ready.
type Failures struct {
	mu           sync.Mutex
	began        time.Time
	last, recent map[string]tally
}

func (f *Failures) turn(now time.Time) {
	if age := now.Sub(f.began); age >= period {
		if f.last = f.recent; age >= 2*period {
			f.last = nil
		}
		f.began, f.recent = now, map[string]tally{}
	}
}

// Note counts one answer.
func (f *Failures) Note(now time.Time, cdf string, failed bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.turn(now)
	t := f.recent[cdf]
	if t.answers++; failed {
		t.failures++
	}
	f.recent[cdf] = t
}

// Failing returns the CDFs that are failing.
func (f *Failures) Failing(now time.Time) (failing map[string]bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.turn(now)
	for _, tallies := range [...]map[string]tally{f.last, f.recent} {
		for cdf := range tallies {
			a, b := f.last[cdf], f.recent[cdf]
			if failures := a.failures + b.failures; failures >= minFailures && 100*failures > failingPercent*(a.answers+b.answers) {
				if failing == nil {
					failing = map[string]bool{}
				}
				failing[cdf] = true
			}
		}
	}
	return failing
}
