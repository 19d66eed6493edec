package rpc

import (
	"context"
	"crypto/tls"
	"slices"
	"strings"
	"sync"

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
	if chains := TLSState(ctx).VerifiedChains; len(chains) > 0 {
		caller = pki.RoleOf(chains[0][0])
	}
	if !slices.Contains(Callers(method, commonv1.E_Callers), caller) {
		return nil, fault.New(fault.Forbidden, "the role %s may not call %s", role.Name(caller), method)
	}
	recorder.FromRole(ctx, caller, "")
	return nil, nil
}

// TLSState returns that of a call's connection, or the zero value.
func TLSState(ctx context.Context) (state tls.ConnectionState) {
	if p, ok := peer.FromContext(ctx); ok {
		info, _ := p.AuthInfo.(credentials.TLSInfo)
		state = info.State
	}
	return state
}

type callersKey struct {
	method string
	option protoreflect.ExtensionType
}

var knownCallers sync.Map // of []role.Role, by callersKey

// Callers returns the roles that an option of a method names.
func Callers(method string, option protoreflect.ExtensionType) []role.Role {
	if known, ok := knownCallers.Load(callersKey{method, option}); ok {
		return known.([]role.Role)
	}
	name := strings.ReplaceAll(strings.TrimPrefix(method, "/"), "/", ".")
	descriptor, err := protoregistry.GlobalFiles.FindDescriptorByName(protoreflect.FullName(name))
	if err != nil {
		return nil
	}
	callers, _ := proto.GetExtension(descriptor.Options(), option).([]role.Role)
	knownCallers.Store(callersKey{method, option}, callers)
	return callers
}
