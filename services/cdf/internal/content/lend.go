package content

import (
	"context"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/transfer"
	cfv1 "github.com/spancast/spancast/pkg/api/cf/v1"
	"github.com/spancast/spancast/services/cdf/internal/store"
)

// Lend opens the file that another node asks for over Cf. Unless the request says to fill, that gets
// only the slices that are stored.
func (l *Library) Lend(ctx context.Context, r *cfv1.FetchRequest) (transfer.File, error) {
	key := asset.KeyOf(r.GetKey())
	name := itemName(key, r.GetVersion(), r.GetRendition(), r.GetPart())
	stored := l.store.Of(name.Group).Stored(name)
	if r.GetFill() && (stored == nil || !stored.Complete()) {
		t, err := l.Find(ctx, key)
		if err != nil && stored == nil {
			return nil, err
		}
		if err == nil {
			for _, p := range t.parts(false) {
				if p.name == name {
					if stored != nil {
						stored.Close()
					}
					return lent{ctx, t.open(p)}, nil
				}
			}
		}
	}
	if stored == nil {
		return nil, fault.New(fault.UnknownAsset, "this CDF has no version %s of %s", r.GetVersion(), key)
	}
	return lent{ctx, stored}, nil
}

type lent struct {
	ctx    context.Context // transfer.File takes none
	stored *store.Handle
}

func (f lent) Slices() int64 { return asset.Slices(f.stored.Size()) }

func (f lent) Slice(n int64) ([]byte, uint32, error) { return f.stored.Slice(f.ctx, n) }

func (f lent) Close() error {
	f.stored.Close()
	return nil
}
