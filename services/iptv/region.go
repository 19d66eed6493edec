package iptv

import (
	"context"

	"google.golang.org/grpc"

	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/node"
	"github.com/spancast/spancast/internal/role"
)

// cdncfs is the way to the CDNCF that a request names by its region, or else to the first
// configured one (7.1): that of this node's own region.
type cdncfs struct{ node *node.Node }

func (c cdncfs) of(region string) membership.Selector {
	return membership.Selector{Role: role.CDNCF, Cluster: region}
}

// usual falls back on any CDNCF, since each can pass a request on to the others.
func (c cdncfs) usual() grpc.ClientConnInterface {
	if own := c.of(c.node.Config.Cluster); own.Cluster != "" && len(c.node.View.Now().Members(own)) > 0 {
		return c.node.Peers.To(own)
	}
	return c.node.Peers.To(c.of(""))
}

func (c cdncfs) Invoke(ctx context.Context, method string, request, response any, options ...grpc.CallOption) error {
	named, ok := request.(interface{ GetRegion() string })
	if !ok || named.GetRegion() == "" {
		return c.usual().Invoke(ctx, method, request, response, options...)
	}
	if len(c.node.View.Now().Members(c.of(named.GetRegion()))) == 0 {
		return fault.New(fault.UnknownNode, "region: no CDNCF of the region %q is running", named.GetRegion())
	}
	return c.node.Peers.To(c.of(named.GetRegion())).Invoke(ctx, method, request, response, options...)
}

func (c cdncfs) NewStream(ctx context.Context, desc *grpc.StreamDesc, method string, options ...grpc.CallOption) (grpc.ClientStream, error) {
	return c.usual().NewStream(ctx, desc, method, options...)
}
