package rpc

import (
	"context"

	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/proto"

	"github.com/spancast/spancast/internal/recorder"
)

// nodeID is the header by which a caller names itself.
type nodeID map[string]string

func (h nodeID) GetRequestMetadata(context.Context, ...string) (map[string]string, error) {
	return h, nil
}

func (nodeID) RequireTransportSecurity() bool { return false }

type recordedStream struct {
	grpc.ServerStream
	record *recorder.Call
}

func (s recordedStream) RecvMsg(m any) error {
	err := s.ServerStream.RecvMsg(m)
	if err == nil {
		s.record.Received(asMessage(m))
	}
	return err
}

func (s recordedStream) SendMsg(m any) error {
	s.record.Sending(asMessage(m))
	return s.ServerStream.SendMsg(m)
}

func asMessage(m any) proto.Message {
	message, _ := m.(proto.Message)
	return message
}

// CallerID returns the id of the node that makes a call, which is that node's own word.
func CallerID(ctx context.Context) string {
	if ids := metadata.ValueFromIncomingContext(ctx, recorder.NodeHeader); len(ids) > 0 {
		return ids[0]
	}
	return ""
}
