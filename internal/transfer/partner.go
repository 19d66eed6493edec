package transfer

import (
	"google.golang.org/grpc"

	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/partner"
	"github.com/spancast/spancast/internal/role"
	cfv1 "github.com/spancast/spancast/pkg/api/cf/v1"
)

// ServePartners lets partner CDNs fetch what is shared with them (annex D).
func (s *Sender) ServePartners(links *partner.Links) error {
	return links.Serve(func(r grpc.ServiceRegistrar) {
		cfv1.RegisterContentServiceServer(r, forPartners{sender: s, links: links})
	})
}

type forPartners struct {
	cfv1.UnimplementedContentServiceServer
	sender *Sender
	links  *partner.Links
}

func (p forPartners) Fetch(r *cfv1.FetchRequest, stream cfv1.ContentService_FetchServer) error {
	caller, err := p.links.Caller(stream.Context())
	if err != nil {
		return err
	}
	shared := config.Sharing.HasContent
	if caller.Role == role.COF {
		shared = config.Sharing.HasMasters
	}
	if err := caller.Check(r.GetKey().GetService(), shared); err != nil {
		return err
	}
	r.Fill = false // a partner cannot make this CDN acquire anything
	return p.sender.Fetch(r, stream)
}
