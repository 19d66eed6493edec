package door

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"strings"
	"sync/atomic"

	"google.golang.org/grpc/metadata"

	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/recorder"
	"github.com/spancast/spancast/internal/role"
)

// maxCalls is how many calls one door works on at a time.
const maxCalls = 4096

// gate checks the token, and counts calls.
type gate struct {
	digest [sha256.Size]byte
	calls  atomic.Int32
	// outsider is who has the token, in records of calls.
	outsider string
}

func newGate(token string, of role.Role) *gate {
	g := &gate{digest: sha256.Sum256([]byte(token)), outsider: recorder.Operator}
	if of == role.IPTV {
		g.outsider = recorder.IPTV
	}
	return g
}

func (g *gate) check(authorization []string) error {
	if len(authorization) != 1 {
		return fault.New(fault.NoToken, `this call needs a token; send one header "Authorization: Bearer TOKEN"`)
	}
	scheme, token, _ := strings.Cut(authorization[0], " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return fault.New(fault.NoToken, `the Authorization header must be "Bearer TOKEN"`)
	}
	// Comparing digests hides the token's length too.
	if digest := sha256.Sum256([]byte(strings.TrimSpace(token))); subtle.ConstantTimeCompare(digest[:], g.digest[:]) != 1 {
		return fault.New(fault.NoToken, "the token is wrong")
	}
	return nil
}

func (g *gate) admit(ctx context.Context, _ string) (done func(), err error) {
	if err := g.check(metadata.ValueFromIncomingContext(ctx, "authorization")); err != nil {
		return nil, err
	}
	recorder.FromOutside(ctx, g.outsider)
	if g.calls.Add(1) > maxCalls {
		g.calls.Add(-1)
		return nil, fault.New(fault.Busy, "this node is working on %d calls, which is its limit; try again", maxCalls)
	}
	return func() { g.calls.Add(-1) }, nil
}
