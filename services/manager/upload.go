package manager

import (
	"cmp"
	"context"
	"errors"
	"io"
	"mime"
	"net/http"
	"strings"
	"time"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/door"
	"github.com/spancast/spancast/internal/fault"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	managev1 "github.com/spancast/spancast/pkg/api/manage/v1"
	"github.com/spancast/spancast/pkg/client"
)

const uploadStall = time.Minute

// uploadRoute is IngestAsset over REST. The gateway could only take the file as base64 in JSON.
func uploadRoute(_ context.Context, mux *runtime.ServeMux, conn *grpc.ClientConn) error {
	return mux.HandlePath(http.MethodPut, "/v1/assets/{id}", func(w http.ResponseWriter, r *http.Request, path map[string]string) {
		answer, err := upload(mux, conn, w, r, path["id"])
		if errors.Is(err, client.ErrCutOff) {
			err = fault.New(fault.BadField, "%w", err)
		}
		door.Answer(w, answer, fault.FromGRPC(err))
	})
}

func upload(mux *runtime.ServeMux, conn *grpc.ClientConn, w http.ResponseWriter, r *http.Request, id string) (*managev1.IngestAssetResponse, error) {
	ctx, err := runtime.AnnotateContext(r.Context(), mux, r, managev1.ManageService_IngestAsset_FullMethodName)
	if err != nil {
		return nil, err
	}
	query := r.URL.Query()
	for name := range query {
		if name != "service" && name != "file_name" && name != "active_from" {
			return nil, fault.New(fault.BadField, "the query has the unknown parameter %.60q; it may have service, file_name and active_from", name)
		}
	}
	header := &commonv1.UploadHeader{
		Key:          asset.NewKey(asText(query.Get("service")), asText(id)).Proto(),
		KeepExisting: r.Header.Get("If-None-Match") == "*",
	}
	if query.Has("active_from") {
		at, err := time.Parse(time.RFC3339, query.Get("active_from"))
		if err != nil {
			return nil, fault.New(fault.BadField, "active_from: write a time like 2030-01-31T20:00:00Z, and a + as %%2B")
		}
		header.ActiveFrom = timestamppb.New(at)
	}
	manager, body := managev1.NewManageServiceClient(conn), patientBody{r.Body, http.NewResponseController(w)}
	kind, parameters, _ := mime.ParseMediaType(r.Header.Get("Content-Type"))
	if kind != "multipart/form-data" {
		header.FileName, header.Size = asText(cmp.Or(query.Get("file_name"), id)), max(r.ContentLength, 0)
		return client.Ingest(ctx, manager, header, body)
	}
	f := newForm(body, parameters["boundary"])
	main, err := f.main()
	if err != nil {
		return nil, err
	}
	header.FileName = asText(cmp.Or(query.Get("file_name"), main.FileName(), id))
	return client.IngestRenditions(ctx, manager, header, gathered{main}, f.others)
}

// asText makes a client's bytes fit for a proto string, so that validation can refuse them by name.
func asText(s string) string { return strings.ToValidUTF8(s, "?") }

// patientBody may take as long as it needs, while bytes keep coming.
type patientBody struct {
	body       io.Reader
	controller *http.ResponseController
}

func (b patientBody) Read(p []byte) (int, error) {
	_ = b.controller.SetReadDeadline(time.Now().Add(uploadStall))
	n, err := b.body.Read(p)
	if err != nil {
		// A deadline that passed while the COF indexes would cancel the request.
		_ = b.controller.SetReadDeadline(time.Time{})
	}
	return n, err
}
