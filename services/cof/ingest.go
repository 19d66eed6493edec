package cof

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/masters"
	"github.com/spancast/spancast/internal/node"
	cfv1 "github.com/spancast/spancast/pkg/api/cf/v1"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	yvv1 "github.com/spancast/spancast/pkg/api/yv/v1"
)

const (
	maxUploads = 64
	// uploadStall ends an upload that sends nothing, so that it cannot keep its place for ever.
	uploadStall = 2 * time.Minute
	// spaceCheckEvery is how many bytes are written between looks at the free space.
	spaceCheckEvery = 32 << 20
	// announceGrace outlasts an announcement that timed out here and still takes effect.
	announceGrace = time.Minute
)

type originServer struct {
	cfv1.UnimplementedOriginServiceServer
	id string
	// holder is how catalogue records name this COF's masters.
	holder string
	node   *node.Node
	locks  locks
	// lastIngest is when one last ended, in Unix nanoseconds.
	lastIngest atomic.Int64
	cfg        Config
	shelf      *masters.Shelf
	damage     *damage
	alf        yvv1.AlfServiceClient
	log        *slog.Logger
	places     chan struct{}
	received   prometheus.Counter
}

func (s *originServer) Ingest(stream cfv1.OriginService_IngestServer) error {
	select {
	case s.places <- struct{}{}:
		defer func() { <-s.places }()
	default:
		return fault.New(fault.Busy, "this COF is taking in %d files, which is its limit; try again", maxUploads)
	}
	if s.node.DrainState() != node.InService {
		return fault.New(fault.Unavailable, "the COF %s is shutting down, or drained", s.id)
	}
	defer func() { s.lastIngest.Store(time.Now().UnixNano()) }()
	announced, err := s.ingest(stream)
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
		return fault.New(fault.NoSpace, "the disk of the COF %s is full", s.id)
	} else if err != nil {
		return err
	}
	s.damage.mended(asset.KeyOf(announced.GetAsset().GetKey()))
	main := asset.Main(announced.GetAsset())
	s.log.Info("ingested", "asset", asset.KeyOf(announced.GetAsset().GetKey()), "outcome", announced.GetOutcome(),
		"bytes", main.GetSize(), "streamable", main.GetFilm() != nil, "renditions", len(announced.GetAsset().GetRenditions()))
	return stream.SendAndClose(&cfv1.IngestResponse{Asset: announced.GetAsset(), Outcome: announced.GetOutcome(), Revision: announced.GetRevision()})
}

func (s *originServer) ingest(stream cfv1.OriginService_IngestServer) (*yvv1.AnnounceAssetResponse, error) {
	first, err := nextPart(stream)
	if err != nil {
		return nil, err
	}
	header := first.GetHeader()
	if header == nil {
		return nil, fault.New(fault.BadField, "an upload must start with its header")
	}
	if err := cmp.Or(asset.CheckActivation(header.GetActiveFrom()), s.checkPromise(header.GetSize())); err != nil {
		return nil, err
	}
	upload, err := s.shelf.Begin()
	if err != nil {
		return nil, fmt.Errorf("start an upload: %w", err)
	}
	defer s.discard(upload)
	if err := s.receive(stream, upload, header.GetSize()); err != nil {
		return nil, err
	}
	version, renditions, err := upload.Finish(stream.Context(), header.GetFileName())
	if err != nil {
		return nil, fmt.Errorf("index %s: %w", header.GetKey().GetId(), err)
	}
	if err := checkRenditions(renditions); err != nil {
		return nil, err
	}
	record := &commonv1.Asset{
		Key: header.GetKey(), Version: version, Renditions: renditions,
		Cofs: []string{s.holder}, IngestedAt: timestamppb.Now(), ActiveFrom: header.GetActiveFrom(),
	}
	var announced *yvv1.AnnounceAssetResponse
	err = s.publish(stream.Context(), upload, record, func(ctx context.Context) (err error) {
		announced, err = s.alf.AnnounceAsset(ctx, &yvv1.AnnounceAssetRequest{Asset: record, KeepExisting: header.GetKeepExisting()})
		return err
	})
	return announced, err
}

func (s *originServer) discard(upload *masters.Upload) {
	if err := upload.Discard(); err != nil {
		s.log.Warn("cannot remove an upload's files", "error", err)
	}
}

// receive takes the files, the first of which was promised to have that many bytes.
func (s *originServer) receive(stream cfv1.OriginService_IngestServer, upload *masters.Upload, promised int64) error {
	file, total := "the file", int64(0)
	for {
		end, err := s.receiveFile(stream, upload)
		if err != nil {
			return err
		}
		if err := checkWhole(file, upload.Size(), promised); err != nil {
			return err
		}
		total += upload.Size()
		next := end.GetRendition()
		if next == nil {
			if counted := end.GetFinish().GetSize(); counted != total {
				return fault.New(fault.BadField, "the upload has %d bytes, and its finish counts %d", total, counted)
			}
			return nil
		}
		if err := upload.Next(next.GetName()); err != nil {
			return err
		}
		file, promised = fmt.Sprintf("the rendition %q", next.GetName()), next.GetSize()
		if err := s.checkPromise(promised); err != nil {
			return err
		}
	}
}

// receiveFile returns the part that ends the file: a finish, or the opening of another.
func (s *originServer) receiveFile(stream cfv1.OriginService_IngestServer, upload *masters.Upload) (*commonv1.UploadPart, error) {
	for {
		part, err := nextPart(stream)
		switch {
		case err != nil:
			return nil, err
		case part.GetHeader() != nil:
			return nil, fault.New(fault.BadField, "an upload has only one header")
		case part.GetFinish() != nil || part.GetRendition() != nil:
			return part, nil
		}
		size := upload.Size() + int64(len(part.GetData()))
		if err = s.checkSize(size); err == nil && size/spaceCheckEvery != upload.Size()/spaceCheckEvery {
			err = s.checkSpace(spaceCheckEvery)
		}
		if err == nil {
			_, err = upload.Write(part.GetData())
		}
		if err != nil {
			return nil, err
		}
		s.received.Add(float64(len(part.GetData())))
	}
}

// nextPart gives up on a silent sender. Recv then returns as soon as the handler has.
func nextPart(stream cfv1.OriginService_IngestServer) (*commonv1.UploadPart, error) {
	var request *cfv1.IngestRequest
	received := make(chan error, 1)
	go func() {
		var err error
		request, err = stream.Recv()
		received <- err
	}()
	select {
	case <-time.After(uploadStall):
		return nil, fault.New(fault.BadField, "the upload sent nothing for %v", uploadStall)
	case err := <-received:
		if errors.Is(err, io.EOF) {
			err = fault.New(fault.BadField, "the upload was cut off before its finish")
		}
		return request.GetPart(), err
	}
}

func checkWhole(file string, size, promised int64) error {
	switch {
	case promised > 0 && size != promised:
		return fault.New(fault.BadField, "%s has %d bytes, and its header promised %d", file, size, promised)
	case size == 0:
		return fault.New(fault.BadField, "%s is empty", file)
	}
	return nil
}

func (s *originServer) checkPromise(size int64) error {
	if err := s.checkSize(size); err != nil {
		return err
	}
	return s.checkSpace(size)
}

func (s *originServer) checkSize(size int64) error {
	if size > s.cfg.MaxFileSize {
		return fault.New(fault.BadField, "the file is larger than the COF's --max-file-size of %s", humanize.IBytes(uint64(s.cfg.MaxFileSize)))
	}
	return nil
}

func (s *originServer) checkSpace(need int64) error {
	return s.shelf.CheckSpace(need, "COF "+s.id)
}

// publish places the master copy and has announce tell the ALF (7.8.1.1). The copy is in doubt in
// between, so that the sweeper finds it if this node dies or the ALF refuses.
func (s *originServer) publish(ctx context.Context, upload *masters.Upload, record *commonv1.Asset, announce func(context.Context) error) error {
	master := versionOf(record)
	return s.locks.hold(ctx, master.Key, func(ctx context.Context) error {
		if err := s.shelf.Doubt(master, time.Now().Add(announceGrace)); err != nil {
			return fmt.Errorf("store %s: %w", master.Key, err)
		}
		if err := upload.Place(ctx, record); err != nil {
			return fmt.Errorf("store %s: %w", master.Key, err)
		}
		if err := announce(ctx); err != nil {
			return err
		}
		return s.shelf.Settle(master)
	})
}
