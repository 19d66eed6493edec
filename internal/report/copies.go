package report

import (
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

// CopiesIn returns the copies of a service's assets, of every version and in no order.
func (t *Table) CopiesIn(service string) (copies []*commonv1.Copy) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	for name, keys := range t.copies {
		if name.Service == service {
			for _, k := range keys {
				copies = append(copies, t.facts[k].GetCopy())
			}
		}
	}
	return copies
}

// CopiesOf returns the copies of one version.
func (t *Table) CopiesOf(key *commonv1.AssetKey, version string) []*commonv1.Copy {
	return t.Copies(&commonv1.Asset{Key: key, Version: version})
}
