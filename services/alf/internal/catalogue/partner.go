package catalogue

import (
	"context"

	"google.golang.org/protobuf/proto"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/changelog"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

// Borrow lists a partner's asset as the partner has it now, unless the id is another's. It returns
// the record that stands, and whether that was written.
func (c *Catalogue) Borrow(ctx context.Context, theirs *commonv1.Asset, allowed func() (Terms, error)) (listed *commonv1.Asset, written bool, err error) {
	revision, err := c.update(ctx, asset.KeyOf(theirs.GetKey()), func(_ context.Context, old *commonv1.Asset) (edit, error) {
		if listed = old; old != nil && old.GetPartner() != theirs.GetPartner() {
			return edit{needless: true}, nil
		}
		terms, err := allowed()
		if err != nil {
			return edit{}, err
		}
		e := edit{record: proto.CloneOf(theirs)}
		if old.GetVersion() == theirs.GetVersion() {
			e.record, e.logged, terms.Job = proto.CloneOf(old), changelog.Amended, nil
			e.record.ActiveFrom = theirs.GetActiveFrom()
		} else if old != nil {
			e.logged = changelog.Replaced
		}
		listed, e.needless = e.record, proto.Equal(old, e.record)
		return e.under(terms)
	})
	return listed, revision != 0, err
}

// Borrowed returns the partner of each asset that has one. It waits for the mirror.
func (c *Catalogue) Borrowed(ctx context.Context) (map[asset.Key]string, error) {
	borrowed := map[asset.Key]string{}
	return borrowed, c.Each(ctx, func(a *commonv1.Asset) {
		if a.GetPartner() != "" {
			borrowed[asset.KeyOf(a.GetKey())] = a.GetPartner()
		}
	})
}
