package content

import (
	"bytes"
	"context"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/spancast/spancast/internal/answers"
	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/fault"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	ypv1 "github.com/spancast/spancast/pkg/api/yp/v1"
	"github.com/spancast/spancast/services/cdf/internal/store"
)

// A CDF keeps the catalogue record of each asset that it has, as the store's note on the group, until the
// change log names the asset. So what is cached can be routed and delivered while no ALF answers, even
// after a restart.

// recordWait is how long a request for a record waits for this CDF to catch up on the change log.
const recordWait = 500 * time.Millisecond

// KeepRecord stores the record of a title that has just come from the catalogue.
func (l *Library) KeepRecord(t *Title) {
	group := t.Key.String()
	record, err := proto.Marshal(t.Asset)
	if err != nil || bytes.Equal(record, l.store.Of(group).Note(group)) {
		return
	}
	l.placing.Lock()
	defer l.placing.Unlock()
	if !l.hasLeft(t) {
		l.store.Of(group).SetNote(group, record)
	}
}

// RenewRecord asks for an asset's record in the background, unless one is kept.
func (l *Library) RenewRecord(ctx context.Context, key asset.Key) {
	if l.record(key) != nil {
		return
	}
	l.wish(ctx, store.Name{Group: key.String()}, func(ctx context.Context) error {
		t, err := l.Find(ctx, key)
		if err == nil {
			l.KeepRecord(t)
		} else if fault.Of(err) == fault.UnknownAsset {
			return nil
		}
		return err
	})
}

// Record returns the record that is kept, no older than minRevision.
func (l *Library) Record(ctx context.Context, key asset.Key, minRevision int64) (*commonv1.Asset, error) {
	ctx, cancel := context.WithTimeout(ctx, recordWait)
	defer cancel()
	if err := l.node.View.Await(ctx, minRevision); err != nil {
		return nil, fault.New(fault.Unavailable, "this CDF is behind with the change log")
	}
	if record := l.record(key); record != nil {
		return record, nil
	}
	return nil, fault.New(fault.Unavailable, "this CDF keeps no record of %s", key)
}

func (l *Library) record(key asset.Key) *commonv1.Asset {
	record := &commonv1.Asset{}
	if proto.Unmarshal(l.store.Of(key.String()).Note(key.String()), record) != nil || asset.KeyOf(record.GetKey()) != key {
		return nil
	}
	return record
}

// ask is how a viewer who has no session finds a title (7.1.2.3).
func (l *Library) ask(ccf ypv1.CcfServiceClient) answers.Ask[*Title] {
	return func(ctx context.Context, key asset.Key, minRevision int64) (*Title, error) {
		found, err := ccf.GetAsset(ctx, &ypv1.GetAssetRequest{Key: key.Proto(), MinRevision: minRevision})
		if err == nil {
			t := l.Title(found.GetAsset(), nil)
			l.KeepRecord(t)
			return t, nil
		}
		if fault.Of(err) == fault.Unavailable {
			if record, lacking := l.Record(ctx, key, minRevision); lacking == nil {
				return l.Title(record, nil), nil
			}
		}
		return nil, err
	}
}
