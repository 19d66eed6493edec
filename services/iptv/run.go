// Package iptv is the IPTV subsystem's door: Cu, Qc and Ct over gRPC and REST, and Cu over SIP.
package iptv

import (
	"context"
	_ "embed"

	"google.golang.org/grpc"

	"github.com/spancast/spancast/internal/door"
	"github.com/spancast/spancast/internal/node"
	ctv1 "github.com/spancast/spancast/pkg/api/ct/v1"
	cuv1 "github.com/spancast/spancast/pkg/api/cu/v1"
	qcv1 "github.com/spancast/spancast/pkg/api/qc/v1"
	"github.com/spancast/spancast/services/iptv/internal/ims"
)

const maxRequest = 64 << 10

//go:embed openapi.swagger.json
var openAPI []byte

// Config is the settings of the IPTV subsystem's door.
type Config struct {
	Door door.Config
	SIP  ims.Config
}

// Run serves one door until ctx ends.
func Run(ctx context.Context, common node.Config, cfg Config) error {
	return node.Run(ctx, common, func(n *node.Node) error {
		cdncf := cdncfs{n}
		serving, stop := context.WithCancel(context.WithoutCancel(ctx))
		n.OnDrain(func(context.Context) { stop() })
		if err := ims.Open(ctx, n, cfg.SIP, cuv1.NewCuServiceClient(cdncf)); err != nil {
			return err
		}
		return door.Open(ctx, n, cfg.Door, door.API{
			Services: []func(grpc.ServiceRegistrar){func(s grpc.ServiceRegistrar) {
				cuv1.RegisterCuServiceServer(s, cuServer{serving: serving, cdncf: cuv1.NewCuServiceClient(cdncf)})
				qcv1.RegisterQcServiceServer(s, qcServer{cdncf: qcv1.NewQcServiceClient(cdncf)})
				ctv1.RegisterCtServiceServer(s, ctServer{serving: serving, view: n.View, peers: n.Peers})
			}},
			Routes:     []door.Routes{cuv1.RegisterCuServiceHandler, qcv1.RegisterQcServiceHandler, ctv1.RegisterCtServiceHandler},
			MaxMessage: maxRequest,
			OpenAPI:    openAPI,
		})
	})
}
