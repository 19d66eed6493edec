package config

import (
	"cmp"
	"fmt"
)

const maxRegions = 1000

// Region is the clusters that one CDNCF and its replicas manage (annex C).
type Region struct {
	Name     Name   `json:"name"               yaml:"name"`
	Clusters []Name `json:"clusters,omitempty" yaml:"clusters,omitempty,flow"`
	// Parent makes a hierarchy, in which requests between regions go along its links.
	Parent Name `json:"parent,omitempty" yaml:"parent,omitempty"`
	// Forward is how a Qc request goes on to another region.
	Forward Forwarding `json:"forward,omitempty" yaml:"forward,omitempty"`
}

// Forwarding is how a CDNCF passes a request to another. It is empty for Proxy.
type Forwarding string

// The ways to forward.
const (
	Proxy    Forwarding = "proxy"    // 7.1.4
	Redirect Forwarding = "redirect" // 7.1.3
)

// UnmarshalText accepts any letter case.
func (f *Forwarding) UnmarshalText(text []byte) error {
	return oneOf(f, string(text), "way to forward", Proxy, Redirect)
}

func (d *decoder) checkRegions(regions []Region) {
	if len(regions) > maxRegions {
		d.refuse("regions", "there are %d, and the limit is %d", len(regions), maxRegions)
		return
	}
	names, clusters, parents := map[Name]string{}, map[Name]string{}, map[Name]Name{}
	for i, r := range regions {
		place := fmt.Sprintf("regions[%d]", i)
		if parents[r.Name] = r.Parent; r.Name == "" {
			d.refuse(place, "a region needs a name")
			continue
		}
		unique(d, names, r.Name, place+".name")
		for j, cluster := range r.Clusters {
			unique(d, clusters, cluster, fmt.Sprintf("%s.clusters[%d]", place, j))
		}
	}
	for i, r := range regions {
		place, above := fmt.Sprintf("regions[%d].parent", i), r.Parent
		for depth := 0; above != "" && depth < MaxRegionDepth; depth++ {
			above = parents[above]
		}
		if r.Parent != "" && names[r.Parent] == "" {
			d.refuse(place, "there is no region %q", r.Parent)
		} else if above != "" {
			d.refuse(place, "the parents form a circle, or go more than %d levels up", MaxRegionDepth)
		}
	}
}

// MaxRegionDepth is the most regions above any one.
const MaxRegionDepth = 4

func (l *Live) addRegions(regions []Region) {
	l.regions, l.regionOf = map[Name]*Region{}, map[Name]Name{}
	for _, r := range regions {
		l.regions[r.Name] = &r
		for _, cluster := range r.Clusters {
			l.regionOf[cluster] = r.Name
		}
	}
}

// Region returns the region of that name, or one with no settings.
func (l *Live) Region(name string) Region {
	if r := l.regions[Name(name)]; r != nil {
		return *r
	}
	return Region{Name: Name(name)}
}

// RegionOf returns the region that a cluster is in. It is empty for one that any CDNCF may manage.
func (l *Live) RegionOf(cluster string) string { return string(l.regionOf[Name(cluster)]) }

// Manages reports whether the CDNCFs of a region manage a cluster. Those of no region manage all.
func (l *Live) Manages(region, cluster string) bool {
	return region == "" || cmp.Or(l.RegionOf(cluster), region) == region
}

// NextRegion returns where a request goes from one region towards another: down if that is below,
// else up, and across from the top.
func (l *Live) NextRegion(from, to string) string {
	for next := to; ; {
		switch parent := string(l.Region(next).Parent); parent {
		case from:
			return next
		case "":
			return cmp.Or(string(l.Region(from).Parent), next)
		default:
			next = parent
		}
	}
}
