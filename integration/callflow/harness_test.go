package callflow

import (
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/spancast/spancast/integration/callflow/flow"
	"github.com/spancast/spancast/integration/rig"
	"github.com/spancast/spancast/internal/role"
	"github.com/spancast/spancast/internal/testtool"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	managev1 "github.com/spancast/spancast/pkg/api/manage/v1"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
)

// looseRun lends the harness to a test that has no flow.
func looseRun(t *testing.T) *Run { return (&suite{t: t}).newRun(t, flow.File{Clause: "0"}, 1) }

func TestAFunctionNeedsAFlow(t *testing.T) {
	err := checkPaired([]flow.File{{Clause: "7.1"}}, map[string]func(*Run){"7.1": nil, "7.2": nil})
	testtool.WantError(t, err, "no flows/7.2_NAME.flow")
}

func TestTheRecordsOfTwoCDNsAreMerged(t *testing.T) {
	r := looseRun(t)
	ours, others := r.NewID(), newName("1")
	now := time.Now()
	call := func(after time.Duration, id, partner string) *nodev1.Message {
		return &nodev1.Message{
			Time: timestamppb.New(now.Add(after)), Kind: nodev1.MessageKind_MESSAGE_KIND_REQUEST,
			Caller: &nodev1.Party{Role: role.CDNCF, Id: "cdncf-1", Partner: partner}, Server: &nodev1.Party{Role: role.CDNCF, Id: "cdncf-1"},
			ReferencePoint: "Yq", Method: "M" + partner, Asset: &commonv1.AssetKey{Id: id},
		}
	}
	play := func(until time.Time, messages ...*nodev1.Message) *tape {
		p := &tape{messages: map[string][]*nodev1.Message{}}
		r.Must(p.add(&managev1.WatchMessagesResponse{Messages: messages, CompleteUntil: timestamppb.New(until)}, nil))
		r.use(&site{Up: &rig.CDN{}, tape: p})
		return p
	}
	r.begun = now
	play(now, call(-1, ours, "b"), call(2, ours, "b"), call(3, others, "b"))
	behind := play(now.Add(-time.Second), call(1, ours, "a"))

	f, err := flow.Parse("f", "title T\nCDNCF1 -> CDNCF2: Yq Ma\nCDNCF2 -> CDNCF1: Yq Mb")
	r.Must(err)
	record, until, err := r.record()
	if result := f.Match(record); !result.OK() || !until.Equal(now.Add(-time.Second)) || err != nil {
		t.Errorf("complete until %v, with %v and:\n%s", until, err, result.Diff())
	}

	_ = behind.add(&managev1.WatchMessagesResponse{Gaps: []*managev1.Gap{{Lost: 3}}}, nil)
	_, _, err = r.record()
	testtool.WantError(t, err, "dropped 3 messages")
}
