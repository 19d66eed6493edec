package content

import (
	"context"
	"fmt"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/media/index"
	cfv1 "github.com/spancast/spancast/pkg/api/cf/v1"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	"github.com/spancast/spancast/services/cdf/internal/store"
)

// Title is one version of an asset, with all that a hit needs worked out in advance.
type Title struct {
	Key   asset.Key
	Asset *commonv1.Asset
	// Rendition is the main one, which downloads and RTSP deliver.
	Rendition *commonv1.Rendition
	// Modified is in whole seconds, and LastModified is its HTTP form.
	Modified           time.Time
	ETag, LastModified string

	library *Library
	sources *sources
	// renditions are in the record's order, and main is the first.
	renditions  []*rendition
	main        *rendition
	indexWished atomic.Bool
}

type rendition struct {
	name         string
	media, index part
	opened       atomic.Pointer[index.Index]
}

type part struct {
	name      store.Name
	rendition string
	kind      cfv1.Part
	size      int64
	source    store.Source
}

func (p part) request(a *commonv1.Asset, first, count int64) *cfv1.FetchRequest {
	return &cfv1.FetchRequest{Key: a.GetKey(), Version: a.GetVersion(), Rendition: p.rendition, Part: p.kind, FirstSlice: first, SliceCount: count}
}

// An item in the store is named VERSION/RENDITION/PART, in the group SERVICE/ID. A packaged file has
// the name that it has in URLs, from its folder on.
const (
	mediaPart = "media"
	indexPart = "index"
)

func itemName(key asset.Key, version, rendition string, kind cfv1.Part) store.Name {
	file := mediaPart
	if kind == cfv1.Part_PART_INDEX {
		file = indexPart
	}
	return store.Name{Group: key.String(), Item: version + "/" + rendition + "/" + file}
}

// Title returns the title of a catalogue record. from may be nil.
func (l *Library) Title(a *commonv1.Asset, from *commonv1.Acquisition) *Title {
	main, modified := asset.Main(a), a.GetIngestedAt().AsTime().Truncate(time.Second)
	t := &Title{
		Key: asset.KeyOf(a.GetKey()), Asset: a, Rendition: main, library: l, sources: &sources{library: l, asset: a, named: from.GetCdfs()},
		Modified: modified, ETag: `"` + a.GetVersion() + `"`, LastModified: modified.Format(http.TimeFormat),
	}
	for _, r := range a.GetRenditions() {
		newPart := func(kind cfv1.Part, size int64) part {
			p := part{name: itemName(t.Key, a.GetVersion(), r.GetName(), kind), rendition: r.GetName(), kind: kind, size: size}
			p.source = t.sources.of(p)
			return p
		}
		t.renditions = append(t.renditions, &rendition{
			name:  r.GetName(),
			media: newPart(cfv1.Part_PART_MEDIA, r.GetSize()),
			index: newPart(cfv1.Part_PART_INDEX, r.GetFilm().GetIndexSize()),
		})
	}
	t.main = t.renditions[0]
	return t
}

// parts returns the files that a transfer moves. Each index comes before its media, so that a copy
// that is complete can be streamed.
func (t *Title) parts(cache bool) (parts []part) {
	for _, r := range t.renditions[:len(asset.Transferred(t.Asset, cache))] {
		if r.index.size > 0 {
			parts = append(parts, r.index)
		}
		parts = append(parts, r.media)
	}
	return parts
}

// OpenMedia opens the main rendition's file as it was ingested.
func (t *Title) OpenMedia() *store.Handle { return t.open(t.main.media) }

// OpenIndex opens the stored index of a film's main rendition.
func (t *Title) OpenIndex() *store.Handle { return t.open(t.main.index) }

func (t *Title) open(p part) *store.Handle {
	return t.library.store.Of(p.name.Group).Item(p.name, p.size, p.source)
}

// Index returns the opened index of a film's main rendition, which the title's viewers share.
func (t *Title) Index(ctx context.Context) (*index.Index, error) { return t.indexOf(ctx, t.main) }

func (t *Title) indexOf(ctx context.Context, r *rendition) (*index.Index, error) {
	if x := r.opened.Load(); x != nil {
		return x, nil
	}
	stored := t.open(r.index)
	defer stored.Close()
	x, err := index.Open(stored.Reader(ctx), r.index.size)
	if err != nil {
		return nil, fmt.Errorf("open the index of %s: %w", t.Key, err)
	}
	r.opened.Store(x)
	return x, nil
}
