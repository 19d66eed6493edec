package alf

import (
	"context"
	"slices"
	"time"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/jobs"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/placement"
	"github.com/spancast/spancast/internal/selection"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
	yvv1 "github.com/spancast/spancast/pkg/api/yv/v1"
	yyv1 "github.com/spancast/spancast/pkg/api/yy/v1"
	"github.com/spancast/spancast/services/alf/internal/catalogue"
)

// A COF is asked how far it is after pauses that double from the first to the last.
const firstPoll, lastPoll = 20 * time.Millisecond, 500 * time.Millisecond

// AnnounceUpload is steps 9 and, by the service's policy, 6 of 7.5.
func (s yyServer) AnnounceUpload(ctx context.Context, r *yyv1.AnnounceUploadRequest) (*yyv1.AnnounceUploadResponse, error) {
	a := r.GetAsset()
	if len(a.GetCofs()) > 0 || a.GetPartner() != "" {
		return nil, fault.New(fault.BadField, "asset: an upload has neither COFs nor a partner")
	}
	_, err := s.assets.Announce(ctx, a, true, func() (catalogue.Terms, error) {
		return s.termsFor(a, func(service *config.Service) *commonv1.Job {
			if service.Upload.CopyToOrigin == config.Off {
				return afterIngest(service, a)
			}
			return toOrigin(a, "the service's upload.copy_to_origin")
		})
	})
	if err != nil {
		return nil, err
	}
	last, err := s.assets.LastChange(ctx)
	return &yyv1.AnnounceUploadResponse{LastChange: last}, err
}

func toOrigin(a *commonv1.Asset, cause string) *commonv1.Job {
	return jobs.New(a, &commonv1.Task{Kind: commonv1.TaskKind_TASK_KIND_COPY_TO_ORIGIN}, "", cause)
}

func (s yvServer) AddMaster(ctx context.Context, r *yvv1.AddMasterRequest) (*yvv1.AddMasterResponse, error) {
	return &yvv1.AddMasterResponse{}, s.assets.AddMaster(ctx, asset.KeyOf(r.GetKey()), r.GetVersion(), r.GetCof(), s.termsForMaster)
}

// copyToOrigin is one attempt at giving an asset a master.
func (p *placer) copyToOrigin(ctx context.Context, run *jobs.Run) error {
	for wait := firstPoll; ; wait = min(2*wait, lastPoll) {
		a, err := p.subjectOf(ctx, run.Job.GetTask())
		if err != nil {
			return err
		}
		size := asset.TransferSize(a, false)
		if len(a.GetCofs()) > 0 {
			return run.Measure(ctx, size, size)
		}
		cofs := membership.InService(p.runningCOFs())
		if len(cofs) == 0 {
			run.Excuse() // no such job could get anywhere, so this one keeps no other waiting
			return fault.New(fault.Unavailable, "no COF is running")
		}
		cof := slices.MinFunc(cofs, func(x, y *nodev1.Member) int { return selection.ByHash(a.GetVersion(), x.GetId(), y.GetId()) })
		order, err := p.orderFor(ctx, a)
		if err != nil {
			return err
		}
		started, err := p.cof(cof.GetId()).AcquireMaster(ctx, order)
		if err == nil {
			err = run.Measure(ctx, min(started.GetTransferredBytes(), size), size)
		}
		if err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(wait):
		}
	}
}

// orderFor names a partner's COFs before its CDFs, since cache may lack the other renditions.
func (p *placer) orderFor(ctx context.Context, a *commonv1.Asset) (order *yvv1.AcquireMasterRequest, err error) {
	if err := placement.CheckMaster(p.view.Now().Config, a); err != nil {
		return nil, err
	}
	order = &yvv1.AcquireMasterRequest{Asset: a}
	if a.GetPartner() == "" {
		order.Cdfs = placement.Sources(p.reports.Copies(a), nil)
	} else if order.PartnerNodes, err = p.partners.holders(ctx, a); err != nil {
		return nil, err
	}
	if slices.Reverse(order.PartnerNodes); len(order.GetCdfs())+len(order.GetPartnerNodes()) == 0 {
		return nil, fault.New(fault.Unavailable, "no running node has all of %q", a.GetKey().GetId())
	}
	return order, nil
}
