package client

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"

	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	managev1 "github.com/spancast/spancast/pkg/api/manage/v1"
)

const partSize = 256 << 10

// ErrCutOff wraps a failure to read a file that is being ingested. Nothing was stored.
var ErrCutOff = errors.New("the upload was cut off")

// Rendition is another encoding of the film that is being ingested.
type Rendition struct {
	// Name is 1 to 32 lower-case letters, digits and hyphens.
	Name string
	// Size is 0 when it is not known.
	Size int64
	File io.Reader
}

// Ingest sends file to the manager, and returns once the asset is durable and can be asked for.
func Ingest(ctx context.Context, manager managev1.ManageServiceClient, header *commonv1.UploadHeader, file io.Reader) (*managev1.IngestAssetResponse, error) {
	return IngestRenditions(ctx, manager, header, file, func(func(Rendition, error) bool) {})
}

// IngestRenditions is Ingest for a film in several encodings, which are stored together or not at
// all. header describes main. Each file is read to its end before the next is asked for, so others
// can open and close them one by one. An error from others ends the upload, and is returned as it is.
func IngestRenditions(ctx context.Context, manager managev1.ManageServiceClient, header *commonv1.UploadHeader,
	main io.Reader, others iter.Seq2[Rendition, error],
) (*managev1.IngestAssetResponse, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := manager.IngestAsset(ctx)
	if err != nil {
		return nil, err
	}
	u := upload{stream: stream}
	if err := u.sendAll(header, main, others); err != nil {
		return nil, err
	}
	return stream.CloseAndRecv()
}

type upload struct {
	stream managev1.ManageService_IngestAssetClient
	size   int64
	// answered is set when the manager has answered early. CloseAndRecv then gives the answer.
	answered bool
}

func (u *upload) send(part *commonv1.UploadPart) {
	u.answered = u.answered || u.stream.Send(&managev1.IngestAssetRequest{Part: part}) != nil
}

func (u *upload) sendAll(header *commonv1.UploadHeader, main io.Reader, others iter.Seq2[Rendition, error]) error {
	u.send(&commonv1.UploadPart{Part: &commonv1.UploadPart_Header{Header: header}})
	if err := u.sendFile(main); err != nil || u.answered {
		return err
	}
	for r, err := range others {
		if err != nil {
			return err
		}
		u.send(&commonv1.UploadPart{Part: &commonv1.UploadPart_Rendition{Rendition: &commonv1.UploadRendition{Name: r.Name, Size: r.Size}}})
		if err := u.sendFile(r.File); err != nil || u.answered {
			return err
		}
	}
	u.send(&commonv1.UploadPart{Part: &commonv1.UploadPart_Finish{Finish: &commonv1.UploadFinish{Size: u.size}}})
	return nil
}

func (u *upload) sendFile(file io.Reader) error {
	for !u.answered {
		data := make([]byte, partSize) // gRPC may hold a message after Send
		n, err := file.Read(data)
		u.size += int64(n)
		if n > 0 {
			u.send(&commonv1.UploadPart{Part: &commonv1.UploadPart_Data{Data: data[:n]}})
		}
		// Only a bare EOF is an end. A reader that wraps one is reporting a failure.
		if err == io.EOF {
			break
		}
		if err != nil {
			return fmt.Errorf("%w after %d bytes: %w", ErrCutOff, u.size, err)
		}
	}
	return nil
}
