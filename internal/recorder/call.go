package recorder

import (
	"cmp"
	"context"
	"strings"
	"sync/atomic"

	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/proto"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/role"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
)

// NodeHeader carries the id of the node that calls.
const NodeHeader = "spancast-node"

// Those who come through a door.
const (
	IPTV     = "IPTV"
	Operator = "Operator"
)

// Call records one call. A nil Call records nothing.
type Call struct {
	recorder      *Recorder
	caller        *nodev1.Party
	proto, method string
	number        int64

	// A stream's messages may be received by another goroutine than the one that ends it.
	begun   atomic.Bool
	request atomic.Pointer[topic]
}

// Begin starts the record of a call to a method such as "/spancast.qq.v1.AlfService/LocateAsset".
// It returns nil for gRPC's own services.
func (r *Recorder) Begin(ctx context.Context, fullMethod string) *Call {
	name, ours := strings.CutPrefix(fullMethod, "/spancast.")
	if !ours {
		return nil
	}
	c := &Call{recorder: r, caller: &nodev1.Party{}, number: r.calls.Add(1)}
	c.proto, _, _ = strings.Cut(name, ".")
	_, c.method, _ = strings.Cut(name, "/")
	// Every node id is also a valid asset id, which bounds what a caller can put in a record.
	if ids := metadata.ValueFromIncomingContext(ctx, NodeHeader); len(ids) > 0 && asset.ValidID(ids[0]) {
		c.caller.Id = ids[0]
	}
	return c
}

type callKey struct{}

// Context returns the context in which FromRole and FromOutside can name the caller.
func (c *Call) Context(ctx context.Context) context.Context {
	if c == nil {
		return ctx
	}
	return context.WithValue(ctx, callKey{}, c)
}

// FromRole says, while a call is being admitted, that it comes from a node of that role. partner
// names the node's CDN, or is empty for this one.
func FromRole(ctx context.Context, r role.Role, partner string) {
	if c, ok := ctx.Value(callKey{}).(*Call); ok {
		c.caller.Role, c.caller.Partner = r, partner
	}
}

// FromOutside says, while a call is being admitted, that it comes from IPTV or Operator.
func FromOutside(ctx context.Context, outsider string) {
	if c, ok := ctx.Value(callKey{}).(*Call); ok {
		c.caller = &nodev1.Party{Outsider: outsider}
	}
}

// Received records a request, the first message of a stream, or any page of a report.
func (c *Call) Received(m proto.Message) {
	if c == nil {
		return
	}
	if first := !c.begun.Swap(true); c.recorder.Watches() == 0 {
		return
	} else if page, ok := m.(interface{ GetReport() *commonv1.Report }); ok {
		c.report(page.GetReport())
	} else if first {
		about := topicOf(m)
		c.request.Store(&about)
		c.add(&nodev1.Message{Kind: nodev1.MessageKind_MESSAGE_KIND_REQUEST}, about)
	}
}

func (c *Call) report(page *commonv1.Report) {
	const kind = nodev1.MessageKind_MESSAGE_KIND_REPORT
	for _, fact := range page.GetFacts() {
		c.add(&nodev1.Message{Kind: kind, Subject: kindOfFact(fact)}, topicOf(fact))
	}
	for _, fact := range page.GetWithdrawn() {
		c.add(&nodev1.Message{Kind: kind, Subject: kindOfFact(fact) + " withdrawn"}, topicOf(fact))
	}
	for _, e := range page.GetEvents() {
		c.add(&nodev1.Message{Kind: kind, Subject: kindOfEvent(e)}, topicOf(e))
	}
}

// Sending records the event in a message of a watch, if it has one.
func (c *Call) Sending(m proto.Message) {
	if c == nil || c.recorder.Watches() == 0 {
		return
	}
	if notice, ok := m.(interface{ GetEvent() *commonv1.Event }); ok && notice.GetEvent() != nil {
		c.add(&nodev1.Message{Kind: nodev1.MessageKind_MESSAGE_KIND_NOTICE, Subject: kindOfEvent(notice.GetEvent())}, topicOf(notice.GetEvent()))
	}
}

// End records the outcome of a call whose request was recorded. response is nil for a stream.
func (c *Call) End(response proto.Message, err error) {
	if c == nil || c.request.Load() == nil {
		return
	}
	about := *c.request.Load()
	if response != nil && err == nil { // it may be the first to name the session
		about.search(response.ProtoReflect())
	}
	c.add(&nodev1.Message{Kind: nodev1.MessageKind_MESSAGE_KIND_RESPONSE, Outcome: cmp.Or(string(fault.Of(err)), "OK")}, about)
}

func (c *Call) add(m *nodev1.Message, about topic) {
	m.Caller, m.Server, m.Method, m.Call = c.caller, c.recorder.self, c.method, c.number
	m.ReferencePoint = referencePoint(c.proto, c.caller.GetRole(), c.recorder.self.GetRole())
	m.Asset, m.SessionDigest = about.key(), about.session
	c.recorder.add(m)
}

// referencePoint names a call as clause 6 does. A reference point's proto package has its two
// letters, and serves the points with primes as well.
func referencePoint(proto string, caller, server role.Role) string {
	switch {
	case len(proto) != 2:
		return ""
	case proto == "qq" && caller == role.ALF && server == role.ALF:
		return "Qq'"
	case proto == "cf" && caller == role.COF && server == role.COF:
		return "Cf''"
	case proto == "cf" && (caller == role.COF || server == role.COF):
		return "Cf'"
	}
	return strings.ToUpper(proto[:1]) + proto[1:]
}

func kindOfFact(fact *commonv1.Fact) string {
	m := fact.ProtoReflect()
	if field := m.WhichOneof(m.Descriptor().Oneofs().ByName("fact")); field != nil {
		return string(field.Name())
	}
	return "unknown"
}

func kindOfEvent(e *commonv1.Event) string {
	return strings.TrimPrefix(e.GetKind().String(), "EVENT_KIND_")
}
