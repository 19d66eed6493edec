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
	if kind, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type")); kind == "multipart/form-data" {
		return nil, fault.New(fault.BadField, "the body must be the file itself, not a form; with curl, use -T FILE")
	}
	ctx, err := runtime.AnnotateContext(r.Context(), mux, r, managev1.ManageService_IngestAsset_FullMethodName)
	if err != nil {
		return nil, err
	}
	query := r.URL.Query()
	header := &commonv1.UploadHeader{
		Key:          asset.NewKey(strings.ToValidUTF8(query.Get("service"), "?"), strings.ToValidUTF8(id, "?")).Proto(),
		FileName:     strings.ToValidUTF8(cmp.Or(query.Get("file_name"), id), "?"),
		Size:         max(r.ContentLength, 0),
		KeepExisting: r.Header.Get("If-None-Match") == "*",
	}
	return client.Ingest(ctx, managev1.NewManageServiceClient(conn), header, patientBody{r.Body, http.NewResponseController(w)})
}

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
