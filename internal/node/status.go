package node

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus/promhttp"
	healthv1 "google.golang.org/grpc/health/grpc_health_v1"

	"github.com/spancast/spancast/internal/fault"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
)

type statusServer struct {
	nodev1.UnimplementedNodeServiceServer
	node *Node
}

func (s statusServer) GetStatus(ctx context.Context, request *nodev1.GetStatusRequest) (*nodev1.GetStatusResponse, error) {
	if err := s.checkMeant(request.GetNodeId()); err != nil {
		return nil, err
	}
	if err := s.node.View.Await(ctx, request.GetMinRevision()); err != nil {
		return nil, err
	}
	return &nodev1.GetStatusResponse{Status: s.node.status()}, nil
}

func (s statusServer) WatchMessages(request *nodev1.WatchMessagesRequest, to nodev1.NodeService_WatchMessagesServer) error {
	if err := s.checkMeant(request.GetNodeId()); err != nil {
		return err
	}
	return s.node.Calls.Watch(to.Context(), request, s.node.Leaving, to.Send)
}

func (s statusServer) checkMeant(id string) error {
	if id != "" && id != s.node.Config.ID {
		return fault.New(fault.Unavailable, "it has gone, and %s has its address", s.node.Config.ID)
	}
	return nil
}

func (n *Node) status() *nodev1.Status {
	status := &nodev1.Status{}
	for _, err := range []error{n.View.Problem(), n.Identity.Problem()} {
		if err != nil {
			status.Problems = append(status.Problems, err.Error())
		}
	}
	for _, check := range n.checks {
		check(status)
	}
	return status
}

// serveMetrics answers Prometheus, and health checks that speak no gRPC.
func (n *Node) serveMetrics(ctx context.Context, listener net.Listener) error {
	n.Gauge("spancast_problems", "What spancast status shows as this node's problems.", func() int64 {
		return int64(len(n.status().GetProblems()))
	})
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(n.Registry, promhttp.HandlerOpts{}))
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, r *http.Request) {
		health, _ := n.Health.Check(r.Context(), &healthv1.HealthCheckRequest{})
		if health.GetStatus() != healthv1.HealthCheckResponse_SERVING {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
		_, _ = io.WriteString(w, health.GetStatus().String()+"\n")
	})
	server := &http.Server{Handler: mux, ReadHeaderTimeout: 10 * time.Second, IdleTimeout: 2 * time.Minute}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}
