// Package telemetry gives one node its logger, metrics, tracer and recorder. Nothing is global,
// since several nodes may share a process.
package telemetry

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"net/url"
	"os"

	grpcprom "github.com/grpc-ecosystem/go-grpc-middleware/providers/prometheus"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracegrpc"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"

	"github.com/spancast/spancast/internal/recorder"
)

// Config is the operator's choice of outputs.
type Config struct {
	// LogLevel is debug, info, warn or error, and LogFormat is text or json.
	LogLevel, LogFormat string
	// OTLPEndpoint is the URL of a collector that takes traces over gRPC.
	OTLPEndpoint string
}

// Telemetry is one node's instruments.
type Telemetry struct {
	Log      *slog.Logger
	Registry *prometheus.Registry
	// Metrics makes metrics in Registry.
	Metrics promauto.Factory
	RPCs    *grpcprom.ServerMetrics
	// Traces is nil while there is no collector.
	Traces trace.TracerProvider
	// Calls records the calls that the node serves.
	Calls *recorder.Recorder

	flush func(context.Context) error
}

// New returns the instruments of the node id.
func New(ctx context.Context, cfg Config, role, id string, logs io.Writer) (*Telemetry, error) {
	log, err := cfg.Logger(logs)
	if err != nil {
		return nil, err
	}
	t := &Telemetry{
		Log:      log.With("role", role, "node", id),
		Registry: prometheus.NewRegistry(),
		RPCs:     grpcprom.NewServerMetrics(grpcprom.WithServerHandlingTimeHistogram()),
		Calls:    recorder.New(role, id),
		flush:    func(context.Context) error { return nil },
	}
	t.Metrics = promauto.With(t.Registry)
	t.Registry.MustRegister(t.RPCs, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))

	t.Gauge("spancast_message_watches", "Watches of the calls that this node serves.", t.Calls.Watches)

	var options []otlptracegrpc.Option
	if cfg.OTLPEndpoint != "" {
		if u, err := url.Parse(cfg.OTLPEndpoint); err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https" {
			return nil, fmt.Errorf("--otlp-endpoint: %q is not of the form http://HOST:4317", cfg.OTLPEndpoint)
		}
		options = append(options, otlptracegrpc.WithEndpointURL(cfg.OTLPEndpoint))
	} else if os.Getenv("OTEL_EXPORTER_OTLP_ENDPOINT")+os.Getenv("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT") == "" {
		return t, nil
	}
	exporter, err := otlptracegrpc.New(ctx, options...)
	if err != nil {
		return nil, fmt.Errorf("set up tracing: %w", err)
	}
	provider := sdktrace.NewTracerProvider(sdktrace.WithBatcher(exporter), sdktrace.WithResource(resource.NewSchemaless(
		attribute.String("service.name", "spancast-"+role), attribute.String("service.instance.id", id))))
	t.Traces, t.flush = provider, provider.Shutdown
	return t, nil
}

// Logger returns a logger that writes to w as cfg says.
func (cfg Config) Logger(w io.Writer) (*slog.Logger, error) {
	var level slog.Level
	if err := level.UnmarshalText([]byte(cfg.LogLevel)); err != nil {
		return nil, fmt.Errorf("--log-level: %q is none of debug, info, warn and error", cfg.LogLevel)
	}
	options := &slog.HandlerOptions{Level: level}
	switch cfg.LogFormat {
	case "text":
		return slog.New(slog.NewTextHandler(w, options)), nil
	case "json":
		return slog.New(slog.NewJSONHandler(w, options)), nil
	}
	return nil, fmt.Errorf("--log-format: %q is neither text nor json", cfg.LogFormat)
}

// Gauge exports the current value of read.
func (t *Telemetry) Gauge(name, help string, read func() int64) {
	t.Metrics.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, func() float64 { return float64(read()) })
}

// Counter exports a total that read keeps.
func (t *Telemetry) Counter(name, help string, read func() uint64) {
	t.Metrics.NewCounterFunc(prometheus.CounterOpts{Name: name, Help: help}, func() float64 { return float64(read()) })
}

// Close sends the spans that are still waiting.
func (t *Telemetry) Close(ctx context.Context) error { return t.flush(ctx) }
