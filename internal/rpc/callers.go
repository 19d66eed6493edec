package rpc

import (
	"context"
	"slices"
	"strings"

	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/peer"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"

	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/pki"
	"github.com/spancast/spancast/internal/recorder"
	"github.com/spancast/spancast/internal/role"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

func isStandard(method string) bool {
	return strings.HasPrefix(method, "/grpc.health.") || strings.HasPrefix(method, "/grpc.reflection.")
}

// AdmitCallers admits the roles that a method's callers option names.
func AdmitCallers(ctx context.Context, method string) (func(), error) {
	var caller role.Role
	if p, ok := peer.FromContext(ctx); ok {
		if info, ok := p.AuthInfo.(credentials.TLSInfo); ok && len(info.State.VerifiedChains) > 0 {
			caller = pki.RoleOf(info.State.VerifiedChains[0][0])
		}
	}
	if !slices.Contains(callersOf(method), caller) {
		return nil, fault.New(fault.Forbidden, "the role %s may not call %s", role.Name(caller), method)
	}
	recorder.FromRole(ctx, caller, "")
	return nil, nil
}

func callersOf(method string) []role.Role {
	name := strings.ReplaceAll(strings.TrimPrefix(method, "/"), "/", ".")
	descriptor, err := protoregistry.GlobalFiles.FindDescriptorByName(protoreflect.FullName(name))
	if err != nil {
		return nil
	}
	callers, _ := proto.GetExtension(descriptor.Options(), commonv1.E_Callers).([]role.Role)
	return callers
}
