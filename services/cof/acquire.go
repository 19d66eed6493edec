package cof

import (
	"context"
	"sync"

	"google.golang.org/grpc"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/masters"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/partner"
	"github.com/spancast/spancast/internal/role"
	"github.com/spancast/spancast/internal/transfer"
	cfv1 "github.com/spancast/spancast/pkg/api/cf/v1"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	yvv1 "github.com/spancast/spancast/pkg/api/yv/v1"
)

// acquirer makes master copies of assets that are listed already: from a CDF (7.5), or from a
// partner CDN (annex D.2).
type acquirer struct {
	*originServer
	peers    *membership.Dialer
	partners *partner.Links
	tasks    *transfer.Tasks

	mu          sync.Mutex
	transferred map[masters.Version]int64
}

func versionOf(a *commonv1.Asset) masters.Version {
	return masters.Version{Key: asset.KeyOf(a.GetKey()), Version: a.GetVersion()}
}

func (s yvServer) AcquireMaster(_ context.Context, r *yvv1.AcquireMasterRequest) (*yvv1.AcquireMasterResponse, error) {
	a := s.acquirer
	err := s.sender.Tasks.Start(&commonv1.Transfer{Asset: r.GetAsset()}, a.id, func(ctx context.Context) error { return a.acquire(ctx, r) })
	a.mu.Lock()
	defer a.mu.Unlock()
	return &yvv1.AcquireMasterResponse{TransferredBytes: a.transferred[versionOf(r.GetAsset())]}, err
}

func (a *acquirer) acquire(ctx context.Context, r *yvv1.AcquireMasterRequest) error {
	record := r.GetAsset()
	// The order may be a repeat that has crossed the end of the last copy.
	if listed, err := a.alf.CheckAsset(ctx, &yvv1.CheckAssetRequest{Key: record.GetKey()}); err != nil || len(listed.GetAsset().GetCofs()) > 0 {
		return err
	}
	var holders []grpc.ClientConnInterface
	for _, cdf := range r.GetCdfs() {
		holders = append(holders, a.peers.To(membership.Selector{Role: role.CDF, ID: cdf}))
	}
	for _, n := range r.GetPartnerNodes() {
		holders = append(holders, a.partners.To(record.GetPartner(), n.GetRole(), n.GetAddress()))
	}
	return a.copy(ctx, record, holders, func(ctx context.Context) error {
		_, err := a.alf.AddMaster(ctx, &yvv1.AddMasterRequest{Key: record.GetKey(), Version: record.GetVersion(), Cof: a.holder})
		return err
	})
}

// copy reads a master from the first of holders that has it, places it, and has it announced.
func (a *acquirer) copy(ctx context.Context, record *commonv1.Asset, holders []grpc.ClientConnInterface, announce func(context.Context) error) error {
	for _, rendition := range record.GetRenditions() {
		if err := a.checkSize(max(rendition.GetSize(), rendition.GetFilm().GetIndexSize())); err != nil {
			return err
		}
	}
	if err := a.checkSpace(asset.TransferSize(record, false)); err != nil {
		return err
	}
	defer func() {
		a.mu.Lock()
		defer a.mu.Unlock()
		delete(a.transferred, versionOf(record))
	}()
	upload, err := a.shelf.Copy(record, a.sourceOf(ctx, versionOf(record), holders))
	if err != nil {
		return err
	}
	defer a.discard(upload)
	return a.publish(ctx, upload, record, announce)
}

func (a *acquirer) sourceOf(ctx context.Context, master masters.Version, holders []grpc.ClientConnInterface) masters.Source {
	return func(request *cfv1.FetchRequest, take func([]byte, uint32) error) error {
		f := transfer.Fetch{Request: request, Take: func(slice []byte, sum uint32) error {
			a.received.Add(float64(len(slice)))
			a.mu.Lock()
			a.transferred[master] += int64(len(slice))
			a.mu.Unlock()
			return take(slice, sum)
		}}
		err := fault.New(fault.Unavailable, "no running node holds it")
		for _, holder := range holders {
			if err = f.From(ctx, holder, false); err == nil || f.Refused != nil || fault.Of(err) == fault.Forbidden {
				return err
			}
		}
		return fault.New(fault.Unavailable, "read %s: %w", master.Key, err)
	}
}
