package door

import (
	"context"
	"errors"
	"io"
	"net/http"
	"reflect"
	"regexp"
	"strings"
	"time"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/textfile"
)

// bodyTimeout bounds the reading of a JSON body.
const bodyTimeout = 30 * time.Second

// JSON is how the API and the command line write messages.
var JSON = protojson.MarshalOptions{UseProtoNames: true, EmitDefaultValues: true}

func newREST(ctx context.Context, api API, g *gate, inner *grpc.Server, conn *grpc.ClientConn) (http.Handler, error) {
	codec := &strictJSON{JSONPb: runtime.JSONPb{MarshalOptions: JSON}, limit: int64(api.MaxMessage)}
	mux := runtime.NewServeMux(
		runtime.WithMarshalerOption(runtime.MIMEWildcard, codec),
		runtime.WithDisablePathLengthFallback(),
		runtime.WithIncomingHeaderMatcher(func(name string) (string, bool) { return name, name == "Traceparent" || name == "Tracestate" }),
		runtime.WithOutgoingHeaderMatcher(func(string) (string, bool) { return "", false }),
		runtime.WithErrorHandler(func(_ context.Context, _ *runtime.ServeMux, _ runtime.Marshaler, w http.ResponseWriter, _ *http.Request, err error) {
			Answer(w, nil, fault.FromGRPC(err))
		}),
		runtime.WithRoutingErrorHandler(noRoute),
	)
	for _, add := range api.Routes {
		if err := add(ctx, mux, conn); err != nil {
			return nil, err
		}
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.ProtoMajor == 2 && strings.HasPrefix(r.Header.Get("Content-Type"), "application/grpc") {
			inner.ServeHTTP(w, r)
			return
		}
		if r.ContentLength != 0 { // with no body to read, the deadline would end a watch
			_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(bodyTimeout))
		}
		// The token is checked again behind the gateway. Here it keeps strangers from the parser.
		switch err := g.check(r.Header.Values("Authorization")); {
		case r.Method == http.MethodGet && r.URL.Path == "/openapi.json":
			write(w, http.StatusOK, api.OpenAPI)
		case err != nil:
			w.Header().Set("WWW-Authenticate", "Bearer")
			Answer(w, nil, err)
		default:
			mux.ServeHTTP(w, r)
		}
	}), nil
}

func noRoute(_ context.Context, _ *runtime.ServeMux, _ runtime.Marshaler, w http.ResponseWriter, r *http.Request, code int) {
	s := status.Newf(codes.NotFound, "there is no route %.10s %.200q; GET /openapi.json lists the routes", r.Method, r.URL.Path)
	body, _ := JSON.Marshal(s.Proto())
	write(w, code, body)
}

// Answer writes a message as JSON, or else err as a google.rpc.Status.
func Answer(w http.ResponseWriter, message proto.Message, err error) {
	code := http.StatusOK
	if err != nil {
		code, message = fault.Of(err).HTTPStatus(), status.Convert(fault.ToGRPC(err)).Proto()
	}
	body, err := JSON.Marshal(message)
	if err != nil {
		http.Error(w, "the answer cannot be written as JSON", http.StatusInternalServerError)
		return
	}
	write(w, code, body)
}

func write(w http.ResponseWriter, code int, body []byte) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(code)
	_, _ = w.Write(body)
}

// strictJSON reads a body as one bounded JSON value with no unknown fields.
type strictJSON struct {
	runtime.JSONPb
	limit int64
}

// protoPrefix is spelt with either kind of space, by design of the protobuf library.
var protoPrefix = regexp.MustCompile(`^proto:[ \x{a0}]`)

func (s *strictJSON) NewDecoder(body io.Reader) runtime.Decoder {
	return runtime.DecoderFunc(func(into any) error {
		text, err := textfile.ReadFrom(body, "the body", s.limit)
		// For a body that is one field of the request, the gateway gives a pointer to that field.
		if field := reflect.ValueOf(into).Elem(); field.Kind() == reflect.Pointer {
			field.Set(reflect.New(field.Type().Elem()))
			into = field.Interface()
		}
		message, ok := into.(proto.Message)
		if err != nil || !ok || strings.TrimSpace(text) == "" {
			return err
		}
		if err := protojson.Unmarshal([]byte(text), message); err != nil {
			return errors.New("the body is not this call's JSON: " + protoPrefix.ReplaceAllString(err.Error(), ""))
		}
		return nil
	})
}
