package recorder

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/sessionid"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

// topic is what a message is about: the first asset and the first session that it names.
type topic struct {
	asset   asset.Key
	session string
}

// SessionDigest returns what stands for a session id in records.
func SessionDigest(id string) string {
	sum := sha256.Sum256([]byte(id))
	return hex.EncodeToString(sum[:8])
}

func topicOf(m proto.Message) (t topic) {
	t.search(m.ProtoReflect())
	return t
}

// search fills in what t lacks. It goes by the names of fields, so a new RPC needs no code here.
func (t *topic) search(m protoreflect.Message) {
	fields := m.Descriptor().Fields()
	for i := range fields.Len() {
		field := fields.Get(i)
		switch {
		case field.IsMap() || !m.Has(field):
		case field.Message() != nil && field.IsList():
			t.search(m.Get(field).List().Get(0).Message())
		case field.Message() != nil:
			t.search(m.Get(field).Message())
		case field.Kind() != protoreflect.StringKind || field.IsList():
		case field.Name() == "session_id" && t.session == "":
			id := m.Get(field).String()
			t.asset, t.session = cmp.Or(t.asset, sessionid.Peek(id)), SessionDigest(id)
		// An id beside a service is an AssetKey, or an operator's request about an asset.
		case field.Name() == "content_id", field.Name() == "id" && fields.ByName("service") != nil:
			var service string
			if beside := fields.ByName("service"); beside != nil {
				service = m.Get(beside).String()
			}
			t.asset = cmp.Or(t.asset, asset.NewKey(service, m.Get(field).String()))
		}
	}
}

// key leaves out a name that no asset can have, since a request is recorded before it is validated.
func (t topic) key() *commonv1.AssetKey {
	if !asset.ValidID(t.asset.Service) || !asset.ValidID(t.asset.ID) {
		return nil
	}
	return t.asset.Proto()
}
