package system

import (
	"context"
	"encoding/hex"
	"net"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	collectorv1 "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	healthv1 "google.golang.org/grpc/health/grpc_health_v1"
	reflectionv1 "google.golang.org/grpc/reflection/grpc_reflection_v1"
	"google.golang.org/grpc/status"

	"github.com/spancast/spancast/integration/rig"
	"github.com/spancast/spancast/internal/pki"
	"github.com/spancast/spancast/internal/role"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	cuv1 "github.com/spancast/spancast/pkg/api/cu/v1"
	qqv1 "github.com/spancast/spancast/pkg/api/qq/v1"
	"github.com/spancast/spancast/pkg/client"
)

func wantCode(t *testing.T, err error, want codes.Code) {
	t.Helper()
	if status.Code(err) != want {
		t.Errorf("got %v, want %v", err, want)
	}
}

func TestTheDoorSpeaksGRPC(t *testing.T) {
	t.Parallel()
	c := start(t, "--demo")
	dial := func(address, token string) *grpc.ClientConn {
		conn, err := client.Dial(address, client.Options{Token: token})
		check(t, err)
		t.Cleanup(func() { _ = conn.Close() })
		return conn
	}
	request := &cuv1.CreateSessionRequest{ContentId: "demo", Ue: &commonv1.Ue{Ip: "::1"}, Mode: commonv1.DeliveryMode_DELIVERY_MODE_STREAMING}
	for _, address := range []string{c.At.IPTV.GRPC, c.At.IPTV.REST} {
		cu := cuv1.NewCuServiceClient(dial(address, c.At.Token))
		session, err := cu.CreateSession(t.Context(), request)
		check(t, err)
		watch(t, session.GetUrl())
		_, err = cu.CreateSession(t.Context(), &cuv1.CreateSessionRequest{})
		wantCode(t, err, codes.InvalidArgument)
		_, err = cuv1.NewCuServiceClient(dial(address, "wrong")).CreateSession(t.Context(), request)
		wantCode(t, err, codes.Unauthenticated)
	}

	stranger := dial(c.At.IPTV.GRPC, "")
	health, err := healthv1.NewHealthClient(stranger).Check(t.Context(), &healthv1.HealthCheckRequest{})
	check(t, err)
	reflection, err := reflectionv1.NewServerReflectionClient(stranger).ServerReflectionInfo(t.Context())
	check(t, err)
	check(t, reflection.Send(&reflectionv1.ServerReflectionRequest{MessageRequest: &reflectionv1.ServerReflectionRequest_ListServices{}}))
	services, err := reflection.Recv()
	check(t, err)
	wantIn(t, health.String()+services.String(), ":SERVING", "spancast.cu.v1.CuService", "spancast.qc.v1.QcService", "spancast.ct.v1.CtService")
	wantIn(t, get(t, 200, c.At.IPTV.REST+"/openapi.json").Body, "/v1/cu/sessions", "content_id")
}

func TestOnlyTheNamedRolesMayCall(t *testing.T) {
	t.Parallel()
	c := start(t, "--demo")
	ours, theirs := pki.Dir(filepath.Join(c.Data, "certs")), pki.Dir(t.TempDir())
	check(t, theirs.Init(nil))
	remove := func(certs pki.Dir, caller, expected role.Role) error {
		trusted, err := ours.Load(caller)
		check(t, err)
		shown, err := certs.Load(caller)
		check(t, err)
		secure := trusted.Client(expected)
		secure.GetClientCertificate = shown.Client(expected).GetClientCertificate
		conn, err := grpc.NewClient(c.Node("alf-1").Peer, grpc.WithTransportCredentials(credentials.NewTLS(secure)))
		check(t, err)
		defer conn.Close()
		_, err = qqv1.NewAlfServiceClient(conn).RemoveAsset(t.Context(), &qqv1.RemoveAssetRequest{Key: &commonv1.AssetKey{Service: "default", Id: "demo"}})
		return err
	}
	wantCode(t, remove(ours, role.CDF, role.ALF), codes.PermissionDenied)
	wantCode(t, remove(theirs, role.Manager, role.ALF), codes.Unavailable)
	wantError(t, remove(ours, role.Manager, role.COF), "common name is")
	wantCode(t, remove(ours, role.Manager, role.ALF), codes.OK)
}

// collector keeps "SERVICE SPAN" for each span of one trace.
type collector struct {
	collectorv1.UnimplementedTraceServiceServer
	trace string
	mu    sync.Mutex
	spans []string
}

func (c *collector) Export(_ context.Context, r *collectorv1.ExportTraceServiceRequest) (*collectorv1.ExportTraceServiceResponse, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, resource := range r.GetResourceSpans() {
		var service string
		for _, a := range resource.GetResource().GetAttributes() {
			if a.GetKey() == "service.name" {
				service = a.GetValue().GetStringValue()
			}
		}
		for _, scope := range resource.GetScopeSpans() {
			for _, span := range scope.GetSpans() {
				if hex.EncodeToString(span.GetTraceId()) == c.trace {
					c.spans = append(c.spans, service+" "+span.GetName())
				}
			}
		}
	}
	return &collectorv1.ExportTraceServiceResponse{}, nil
}

func TestOneTraceRunsAcrossAllHops(t *testing.T) {
	t.Parallel()
	traces := &collector{trace: "0af7651916cd43dd8448eb211c80319c"}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	server := grpc.NewServer()
	collectorv1.RegisterTraceServiceServer(server, traces)
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(server.Stop)

	c := startIn(t, t.TempDir(), []string{"OTEL_BSP_SCHEDULE_DELAY=50"}, "--demo", "--processes", "--otlp-endpoint", "http://"+listener.Addr().String())
	fetch(t, 200, http.MethodPost, c.At.IPTV.REST+"/v1/cu/sessions", rig.SessionRequest("demo", "::1", "STREAMING", ""),
		"Authorization", "Bearer "+c.At.Token, "Traceparent", "00-"+traces.trace+"-b7ad6b7169203331-01")
	for _, want := range []string{
		"spancast-iptv spancast.cu.v1.CuService/CreateSession", "spancast-cdncf spancast.cu.v1.CuService/CreateSession",
		"spancast-alf spancast.qq.v1.AlfService/LocateAsset", "spancast-ccf spancast.ys.v1.CcfService/OpenSession",
		"spancast-cdf spancast.yp.v1.CdfService/OpenSession", "spancast-cof spancast.cf.v1.ContentService/Fetch",
	} {
		until(t, "the trace has "+want, func() bool {
			traces.mu.Lock()
			defer traces.mu.Unlock()
			return slices.Contains(traces.spans, want)
		})
	}
	for _, n := range c.At.Nodes {
		if metrics := get(t, 200, "http://"+n.Metrics+"/metrics").Body; !strings.Contains(metrics, "grpc_server_handled_total") {
			t.Errorf("%s counts no calls", n.ID)
		}
	}
}
