package answers

import (
	"iter"
	"slices"
	"time"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/changelog"
)

const (
	// maxReplaced is the number of assets whose former answers are kept, and maxFormer how many of each.
	maxReplaced = 10_000
	maxFormer   = 4
	// formerTime outlasts a viewing, and is what a COF gives a replaced version by default.
	formerTime = 6 * time.Hour
)

// former is an answer that a replacement has put out of date.
type former[T any] struct {
	answer T
	until  time.Time
}

// retire sets the kept answer aside at a replacement, and forgets all such at a removal. The caller
// holds k.mu.
func (k *Kept[T]) retire(change changelog.Entry) {
	key := change.Key()
	switch answer, kept := k.cache.GetIfPresent(key); {
	case change.Kind == changelog.Removed:
		k.former.Invalidate(key)
	case change.Kind == changelog.Replaced && kept:
		older, _ := k.former.GetIfPresent(key)
		latest := []former[T]{{answer, time.Now().Add(formerTime)}}
		k.former.Set(key, slices.Concat(latest, older[:min(len(older), maxFormer-1)]))
	}
}

// Former gives the answers that this node had when the asset was replaced, the latest first. None is
// from before a removal.
func (k *Kept[T]) Former(key asset.Key) iter.Seq[T] {
	return func(yield func(T) bool) {
		all, _ := k.former.GetIfPresent(key)
		for _, f := range all {
			if time.Now().After(f.until) || !yield(f.answer) {
				return
			}
		}
	}
}
