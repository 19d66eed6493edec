package cof

import (
	"fmt"
	"sync"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/changelog"
	"github.com/spancast/spancast/internal/membership"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
)

// maxDamagedShown keeps a failing disk from filling the status.
const maxDamagedShown = 10

// damage is the assets whose master copies have failed a read since they were last stored.
type damage struct{ keys sync.Map }

func (d *damage) found(key asset.Key) { d.keys.Store(key, struct{}{}) }

func (d *damage) mended(key asset.Key) { d.keys.Delete(key) }

// follow forgets assets that are removed or replaced.
func (d *damage) follow(news membership.News) {
	for _, change := range news.Changes {
		if change.Kind != changelog.Amended {
			d.mended(change.Key())
		}
	}
}

func (d *damage) show(s *nodev1.Status) {
	shown := 0
	for key := range d.keys.Range {
		if shown++; shown > maxDamagedShown {
			s.Problems = append(s.Problems, "more master copies are damaged; the log names them")
			return
		}
		s.Problems = append(s.Problems, fmt.Sprintf("the master copy of %s is damaged; ingest it again", key))
	}
}
