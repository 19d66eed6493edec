package rpc

import (
	"errors"
	"strings"

	"buf.build/go/protovalidate"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/fault"
)

// patternsInWords replaces a regular expression in the messages that people meet.
var patternsInWords = map[string]string{
	"id":         "must be " + asset.IDRule,
	"content_id": "must be " + asset.IDRule,
	"service":    "must be 1 to 63 lower-case letters, digits and hyphens",
}

func validate(request any) error {
	message, ok := request.(proto.Message)
	if !ok {
		return fault.New(fault.Internal, "cannot validate a %T", request)
	}
	err := protovalidate.Validate(message)
	invalid, ok := errors.AsType[*protovalidate.ValidationError](err)
	if !ok {
		return err
	}
	mistakes := make([]string, len(invalid.Violations))
	for i, v := range invalid.Violations {
		field, rule := protovalidate.FieldPathString(v.Proto.GetField()), v.Proto.GetMessage()
		if words, ok := patternsInWords[field[strings.LastIndex(field, ".")+1:]]; ok && v.Proto.GetRuleId() == "string.pattern" {
			rule = words
		}
		mistakes[i] = field + ": " + rule
	}
	return fault.New(fault.BadField, "%s", strings.Join(mistakes, "; "))
}

type validatingStream struct{ grpc.ServerStream }

func (s validatingStream) RecvMsg(m any) error {
	if err := s.ServerStream.RecvMsg(m); err != nil {
		return fault.FromGRPC(err)
	}
	return validate(m)
}
