package alf

import (
	"context"
	"crypto/rand"
	"reflect"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/partner"
	"github.com/spancast/spancast/internal/placement"
	"github.com/spancast/spancast/internal/role"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	qqv1 "github.com/spancast/spancast/pkg/api/qq/v1"
)

const (
	// maxNamed is how many nodes of each role a partner is told of.
	maxNamed = 3
	// maxBehind is how many changes may wait for a partner, before it has to start again.
	maxBehind = 4096
)

// lender is Qq' for partners (6.12). It passes on nothing that is borrowed itself.
type lender struct {
	qqv1.UnimplementedPartnerServiceServer
	*placer
	links *partner.Links
}

func (l lender) LocateContent(ctx context.Context, r *qqv1.LocateContentRequest) (*qqv1.LocateContentResponse, error) {
	key := asset.KeyOf(r.GetKey())
	if _, err := l.links.CallerWith(ctx, key.Service, config.Sharing.HasContent); err != nil {
		return nil, err
	}
	a, err := l.assets.Read(ctx, key)
	if err != nil {
		return nil, err
	}
	if a.GetPartner() != "" {
		return nil, key.Unknown()
	}
	// A reader that is new each time spreads a partner over the CDFs.
	var cdfs []string
	for _, cdf := range placement.Senders(l.reports.Copies(a), &commonv1.NodeRef{Id: rand.Text()}) {
		cdfs = append(cdfs, cdf.GetId())
	}
	nodes := append(l.listening(role.CDF, cdfs), l.listening(role.COF, membership.IDs(l.view.Now().Origins(a.GetCofs())))...)
	a.Cofs = nil
	return &qqv1.LocateContentResponse{Asset: a, Nodes: nodes}, nil
}

func (l lender) listening(r role.Role, ids []string) (nodes []*commonv1.PartnerNode) {
	for _, id := range ids {
		if address := l.view.Now().Member(r, id).GetAddresses()[partner.Listener]; address != "" && len(nodes) < maxNamed {
			nodes = append(nodes, &commonv1.PartnerNode{Role: r, Address: address})
		}
	}
	return nodes
}

func (l lender) WatchContent(_ *qqv1.WatchContentRequest, to qqv1.PartnerService_WatchContentServer) error {
	caller, err := l.links.Caller(to.Context())
	if err != nil {
		return err
	}
	ctx, stop := context.WithCancelCause(to.Context())
	defer stop(nil)
	changed := make(chan asset.Key, maxBehind)
	defer l.view.Subscribe(func(news membership.News) {
		if now := l.view.Now().Config.Partner(string(caller.Name)); news.Whole || now == nil || !reflect.DeepEqual(now.Share, caller.Share) {
			stop(errAskAgain)
			return
		}
		for _, change := range news.Changes {
			if caller.Share.HasContent(change.Service) {
				select {
				case changed <- change.Key():
				default:
					stop(errAskAgain)
				}
			}
		}
	})()
	for next := new(qqv1.WatchContentResponse); ; {
		if err := to.Send(next); err != nil {
			return fault.FromGRPC(err)
		}
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case key := <-changed:
			next = &qqv1.WatchContentResponse{Key: key.Proto()}
		}
	}
}

var errAskAgain = fault.New(fault.Unavailable, "what the partner CDN shares may have changed; ask again")
