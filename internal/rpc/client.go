package rpc

import (
	"time"

	"go.opentelemetry.io/contrib/instrumentation/google.golang.org/grpc/otelgrpc"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/keepalive"

	"github.com/spancast/spancast/internal/recorder"
	"github.com/spancast/spancast/internal/telemetry"
)

// Reconnect makes a client find a restarted peer within a second, where gRPC would back off for
// up to two minutes.
func Reconnect() grpc.DialOption {
	return grpc.WithConnectParams(grpc.ConnectParams{
		Backoff:           backoff.Config{BaseDelay: 50 * time.Millisecond, Multiplier: 2, Jitter: 0.2, MaxDelay: time.Second},
		MinConnectTimeout: PingTimeout,
	})
}

// DialOptions returns the options of every connection between roles.
func DialOptions(t *telemetry.Telemetry) []grpc.DialOption {
	options := []grpc.DialOption{
		Reconnect(),
		grpc.WithNoProxy(),
		grpc.WithPerRPCCredentials(nodeID{recorder.NodeHeader: t.Calls.NodeID()}),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: PingInterval, Timeout: PingTimeout}),
	}
	if t.Traces != nil {
		options = append(options, grpc.WithStatsHandler(otelgrpc.NewClientHandler(tracing(t)...)))
	}
	return options
}
