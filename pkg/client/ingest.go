package client

import (
	"context"
	"errors"
	"fmt"
	"io"

	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	managev1 "github.com/spancast/spancast/pkg/api/manage/v1"
)

const partSize = 256 << 10

// ErrCutOff wraps a failure to read the file that is being ingested. Nothing was stored.
var ErrCutOff = errors.New("the upload was cut off")

// Ingest sends file to the manager, and returns once the asset is durable and can be asked for.
func Ingest(ctx context.Context, manager managev1.ManageServiceClient, header *commonv1.UploadHeader, file io.Reader) (*managev1.IngestAssetResponse, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := manager.IngestAsset(ctx)
	if err != nil {
		return nil, err
	}
	// Send fails when the manager has answered early, and CloseAndRecv then gives the answer.
	send := func(part *commonv1.UploadPart) bool {
		return stream.Send(&managev1.IngestAssetRequest{Part: part}) == nil
	}
	open := send(&commonv1.UploadPart{Part: &commonv1.UploadPart_Header{Header: header}})
	for size := int64(0); open; {
		data := make([]byte, partSize) // gRPC may hold a message after Send
		n, err := file.Read(data)
		size += int64(n)
		if n > 0 {
			open = send(&commonv1.UploadPart{Part: &commonv1.UploadPart_Data{Data: data[:n]}})
		}
		// Only a bare EOF is an end. A reader that wraps one is reporting a failure.
		if err == io.EOF {
			send(&commonv1.UploadPart{Part: &commonv1.UploadPart_Finish{Finish: &commonv1.UploadFinish{Size: size}}})
			break
		}
		if err != nil {
			return nil, fmt.Errorf("%w after %d bytes: %w", ErrCutOff, size, err)
		}
	}
	return stream.CloseAndRecv()
}
