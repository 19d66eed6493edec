package door

import (
	"cmp"
	"fmt"
	"net/url"
	"strings"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"github.com/grpc-ecosystem/grpc-gateway/v2/utilities"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
)

// The gateway has one parser for the whole process.
func init() { runtime.NewServeMux(runtime.SetQueryParameterParser(new(strictQuery))) }

// strictQuery refuses unknown parameters, which the gateway would pass over.
type strictQuery struct{ runtime.DefaultQueryParser }

func (q *strictQuery) Parse(into proto.Message, values url.Values, bound *utilities.DoubleArray) error {
	for name := range values {
		if !hasField(into.ProtoReflect().Descriptor(), name) {
			return fmt.Errorf("the query has the unknown parameter %.60q", name)
		}
	}
	return q.DefaultQueryParser.Parse(into, values, bound)
}

func hasField(message protoreflect.MessageDescriptor, path string) bool {
	for name := range strings.SplitSeq(path, ".") {
		if message == nil {
			return false
		}
		field := cmp.Or(message.Fields().ByName(protoreflect.Name(name)), message.Fields().ByJSONName(name))
		if field == nil {
			return false
		}
		message = field.Message()
	}
	return true
}
