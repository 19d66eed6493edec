// Package rpc holds what all our gRPC servers and clients share: admission, validation, error
// translation, telemetry and keep-alives.
package rpc

import (
	"context"
	"runtime/debug"
	"time"

	"go.opentelemetry.io/contrib/instrumentation/google.golang.org/grpc/otelgrpc"
	"go.opentelemetry.io/contrib/instrumentation/google.golang.org/grpc/otelgrpc/filters"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"
	"google.golang.org/grpc"
	"google.golang.org/grpc/health"
	healthv1 "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/reflection"

	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/recorder"
	"github.com/spancast/spancast/internal/telemetry"
)

// A silent connection is pinged after PingInterval, and dropped PingTimeout later.
const (
	PingInterval = 10 * time.Second
	PingTimeout  = 5 * time.Second
)

// workers is how many calls a server runs on goroutines that it keeps. Further ones get new
// goroutines, whose stacks must first grow.
const workers = 64

// Admit decides whether a call may start. done, if it is set, runs when the call ends. It says
// who calls by recorder.FromRole or recorder.FromOutside.
type Admit func(ctx context.Context, method string) (done func(), err error)

// NewServer returns a server with health and reflection, which are open to whoever can connect.
// Every other call must pass admit and validation.
func NewServer(t *telemetry.Telemetry, healthy *health.Server, admit Admit, options ...grpc.ServerOption) *grpc.Server {
	g := guard{t, admit}
	if t.Traces != nil {
		options = append(options, grpc.StatsHandler(otelgrpc.NewServerHandler(tracing(t)...)))
	}
	s := grpc.NewServer(append([]grpc.ServerOption{
		grpc.NumStreamWorkers(workers),
		grpc.ChainUnaryInterceptor(t.RPCs.UnaryServerInterceptor(), g.unary),
		grpc.ChainStreamInterceptor(t.RPCs.StreamServerInterceptor(), g.stream),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: PingInterval, Timeout: PingTimeout}),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: PingInterval / 2, PermitWithoutStream: true}),
		grpc.WaitForHandlers(true),
	}, options...)...)
	healthv1.RegisterHealthServer(s, healthy)
	reflection.Register(s)
	return s
}

// Stop lets s finish its calls until ctx ends, and then cuts them off.
func Stop(ctx context.Context, s *grpc.Server) {
	defer context.AfterFunc(ctx, s.Stop)()
	s.GracefulStop()
}

// tracing leaves out reports and watches, which can last as long as their node.
func tracing(t *telemetry.Telemetry) []otelgrpc.Option {
	return []otelgrpc.Option{
		otelgrpc.WithTracerProvider(t.Traces),
		otelgrpc.WithPropagators(propagation.TraceContext{}),
		otelgrpc.WithFilter(filters.None(filters.HealthCheck(), filters.MethodName("Report"), filters.MethodName("ShareDatagrams"), filters.MethodPrefix("Watch"))),
	}
}

type guard struct {
	*telemetry.Telemetry
	admit Admit
}

func (g guard) unary(ctx context.Context, request any, info *grpc.UnaryServerInfo, handler grpc.UnaryHandler) (response any, err error) {
	var record *recorder.Call
	if g.Calls.Watches() > 0 {
		record = g.Calls.Begin(ctx, info.FullMethod)
	}
	err = g.call(ctx, info.FullMethod, record, func() (err error) {
		record.Received(asMessage(request))
		if err = validate(request); err == nil {
			response, err = handler(ctx, request)
		}
		return err
	})
	record.End(asMessage(response), err)
	return response, err
}

func (g guard) stream(server any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handler grpc.StreamHandler) error {
	// A stream may last until somebody watches, so it is always ready to be recorded.
	record := g.Calls.Begin(stream.Context(), info.FullMethod)
	err := g.call(stream.Context(), info.FullMethod, record, func() error {
		return handler(server, validatingStream{recordedStream{stream, record}})
	})
	record.End(nil, err)
	return err
}

func (g guard) call(ctx context.Context, method string, record *recorder.Call, handle func() error) (err error) {
	if isStandard(method) {
		return handle()
	}
	defer func() {
		if cause := recover(); cause != nil {
			g.Log.Error("a call panicked", "method", method, "cause", cause, "stack", string(debug.Stack()))
			err = fault.New(fault.Internal, "%s failed; the node's log has the cause", method)
		}
		g.log(ctx, method, err)
		err = fault.ToGRPC(err)
	}()
	done, err := g.admit(record.Context(ctx), method)
	if err != nil {
		return err
	}
	if done != nil {
		defer done()
	}
	return handle()
}

func (g guard) log(ctx context.Context, method string, err error) {
	if err == nil {
		return
	}
	write := g.Log.Debug
	if fault.Of(err) == fault.Internal {
		write = g.Log.Error
	}
	write("a call failed", "method", method, "reason", fault.Of(err), "error", err, "trace", trace.SpanContextFromContext(ctx).TraceID())
}
