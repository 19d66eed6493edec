package report

import (
	"github.com/spancast/spancast/internal/asset"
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

// AllCopies returns the copies of every version of an asset.
func (t *Table) AllCopies(name asset.Key) (copies []*commonv1.Copy) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	for _, k := range t.copies[name] {
		copies = append(copies, t.facts[k].GetCopy())
	}
	return copies
}

// EveryCopy returns all copies, in no order.
func (t *Table) EveryCopy() (copies []*commonv1.Copy) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	for _, keys := range t.copies {
		for _, k := range keys {
			copies = append(copies, t.facts[k].GetCopy())
		}
	}
	return copies
}

// CopiesOf returns the copies of one version.
func (t *Table) CopiesOf(key *commonv1.AssetKey, version string) []*commonv1.Copy {
	return t.Copies(&commonv1.Asset{Key: key, Version: version})
}
