// Package manager is the operator's door. It is never on the delivery path.
package manager

import (
	"context"
	_ "embed"

	"google.golang.org/grpc"

	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/door"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/node"
	"github.com/spancast/spancast/internal/role"
	managev1 "github.com/spancast/spancast/pkg/api/manage/v1"
	qqv1 "github.com/spancast/spancast/pkg/api/qq/v1"
)

// maxRequest holds the largest configuration, even when JSON has escaped much of it.
const maxRequest = 2 * config.MaxDocument

//go:embed openapi.swagger.json
var openAPI []byte

// Config is a manager's settings.
type Config struct {
	Door door.Config
	// OpenByDefault lets anyone watch the assets of a service that names no access mode.
	OpenByDefault bool
}

type server struct {
	managev1.UnimplementedManageServiceServer
	node *node.Node
	alf  qqv1.AlfServiceClient
}

// Run serves one manager until ctx ends.
func Run(ctx context.Context, common node.Config, cfg Config) error {
	return node.Run(ctx, common, func(n *node.Node) error {
		s := &server{node: n, alf: qqv1.NewAlfServiceClient(n.Peers.To(membership.Selector{Role: role.ALF}))}
		n.KeepInEtcd(func(ctx context.Context) error { return s.storeDefaultAccess(ctx, cfg.OpenByDefault) })
		api := door.API{
			Services:   []func(grpc.ServiceRegistrar){func(r grpc.ServiceRegistrar) { managev1.RegisterManageServiceServer(r, s) }},
			Routes:     []door.Routes{managev1.RegisterManageServiceHandler, uploadRoute},
			MaxMessage: maxRequest,
			OpenAPI:    openAPI,
		}
		s.addSessions(&api)
		s.addPlacement(&api)
		s.addMessages(&api)
		return door.Open(ctx, n, cfg.Door, api)
	})
}
