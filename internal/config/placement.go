package config

import (
	"fmt"
	"iter"
	"maps"
	"strconv"
	"time"

	"github.com/spancast/spancast/internal/timespan"
)

// Placement says where a service's assets are copied, and when. Its zero value is the default.
type Placement struct {
	Acquisition Timing `json:"acquisition,omitempty" yaml:"acquisition,omitempty"`
	// Relay has a CDF read what it lacks from other CDFs before it asks the origin (7.9.4.1).
	Relay Switch `json:"relay,omitempty" yaml:"relay,omitempty"`
	// CentreCache is a cluster that stands between the others and the COFs (7.9.4.2).
	CentreCache Name `json:"centre_cache,omitempty" yaml:"centre_cache,omitempty"`
	// Transfer is for the copies that Deploy and Usage bring about.
	Transfer Transfer   `json:"transfer,omitempty" yaml:"transfer,omitempty"`
	Deploy   Deployment `json:"deploy,omitzero"    yaml:"deploy,omitempty,flow"`
	Usage    Usage      `json:"usage,omitzero"     yaml:"usage,omitempty,flow"`
	// ExpireAfter has a CDF give up cache that nobody has asked for in this time (7.10.5).
	ExpireAfter Period `json:"expire_after,omitempty" yaml:"expire_after,omitempty"`
}

// Deployment is where each new asset goes after its ingest (7.8.2).
type Deployment struct {
	// Clusters is empty for all that the service may use.
	Clusters []Name `json:"clusters,omitempty" yaml:"clusters,omitempty,flow"`
	// Copies is how many CDFs of each get it.
	Copies Count `json:"copies,omitempty" yaml:"copies,omitempty"`
}

// Wanted reports whether anything is deployed.
func (d Deployment) Wanted() bool { return d.Copies > 0 || len(d.Clusters) > 0 }

// Usage has the thresholds of 7.9, in requests a Period.
type Usage struct {
	Period Period `json:"period,omitempty" yaml:"period,omitempty"`
	// CopyAbove is for each copy, and RemoveBelow for all together.
	CopyAbove   Count `json:"copy_above,omitempty"   yaml:"copy_above,omitempty"`
	RemoveBelow Count `json:"remove_below,omitempty" yaml:"remove_below,omitempty"`
}

// Timing is when a CDF starts to acquire a session's asset. It is empty for Early.
type Timing string

// The timings.
const (
	// Early is before the session is set up (7.1.2.1).
	Early Timing = "early"
	// Late is when the viewer comes: by the CCF if that proxies control (7.1.2.2), else by the CDF (7.1.2.3).
	Late Timing = "late"
)

// UnmarshalText accepts any letter case.
func (t *Timing) UnmarshalText(text []byte) error {
	return oneOf(t, string(text), "time for acquisition", Early, Late)
}

// Transfer is which end opens the connection. It is empty for Pull.
type Transfer string

// The ways to transfer.
const (
	Pull Transfer = "pull"
	Push Transfer = "push"
)

// UnmarshalText accepts any letter case.
func (t *Transfer) UnmarshalText(text []byte) error {
	return oneOf(t, string(text), "way to transfer", Pull, Push)
}

// Count is a number above zero. Zero is one that is not set.
type Count int32

const (
	maxCount = 1_000_000_000
	// MaxCopies bounds the copies that one order makes in a cluster, and the clusters that it names.
	MaxCopies = 1000
)

// UnmarshalText wants plain digits.
func (c *Count) UnmarshalText(text []byte) error {
	n, err := strconv.ParseInt(string(text), 10, 32)
	if *c = Count(n); err != nil || n < 1 || n > maxCount {
		return fmt.Errorf("%.60q is no whole number from 1 to %d", text, maxCount)
	}
	return nil
}

// MarshalText undoes UnmarshalText.
func (c Count) MarshalText() ([]byte, error) { return strconv.AppendInt(nil, int64(c), 10), nil }

// MarshalYAML keeps the number out of quotes.
func (c Count) MarshalYAML() (any, error) { return int32(c), nil }

// Period is a length of time. Zero is one that is not set.
type Period time.Duration

const maxPeriod = 365 * 24 * time.Hour

// UnmarshalText wants a unit.
func (p *Period) UnmarshalText(text []byte) error {
	d, err := timespan.Parse(string(text))
	if *p = Period(d); err != nil || d < time.Second || d > maxPeriod {
		return fmt.Errorf("%.60q is no time from 1s to 365d; write it like 30s, 10m, 24h or 7d", text)
	}
	return nil
}

// MarshalText undoes UnmarshalText.
func (p Period) MarshalText() ([]byte, error) { return []byte(time.Duration(p).String()), nil }

func (d *decoder) checkPlacement(s *Service, place string) {
	p := &s.Placement
	switch u, thresholds := p.Usage, p.Usage.CopyAbove > 0 || p.Usage.RemoveBelow > 0; {
	case thresholds && u.Period == 0:
		d.refuse(place+".usage", "the thresholds need a period, such as period: 10m")
	case !thresholds && u.Period > 0:
		d.refuse(place+".usage", "a period needs copy_above or remove_below")
	case u.CopyAbove > 0 && u.RemoveBelow > u.CopyAbove:
		d.refuse(place+".usage.remove_below", "it is above copy_above, so copies would come and go without end")
	}
	if p.Deploy.Copies > MaxCopies {
		d.refuse(place+".deploy.copies", "the limit is %d", MaxCopies)
	}
	if len(p.Deploy.Clusters) > MaxCopies {
		d.refuse(place+".deploy.clusters", "there are %d, and the limit is %d", len(p.Deploy.Clusters), MaxCopies)
	}
	clusters := map[Name]string{}
	for i, cluster := range p.Deploy.Clusters {
		at := fmt.Sprintf("%s.deploy.clusters[%d]", place, i)
		if unique(d, clusters, cluster, at); !s.Stores(string(cluster)) {
			d.refuse(at, "the service may not use the cluster %q; add it to its clusters", cluster)
		}
	}
}

// Stores reports whether a cluster may hold the service's assets. A centre cache need not deliver them.
func (s *Service) Stores(cluster string) bool {
	return s.Uses(cluster) || s.Placement.CentreCache == Name(cluster)
}

var noPlacement Placement

// Placement returns a service's settings, or the defaults for one that is not known.
func (l *Live) Placement(service string) *Placement {
	if s, ok := l.services[Name(service)]; ok {
		return &s.Placement
	}
	return &noPlacement
}

// Services gives every service, in no order.
func (l *Live) Services() iter.Seq[*Service] { return maps.Values(l.services) }
