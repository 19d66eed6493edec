package selection

import (
	"testing"
	"time"

	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

func TestAFailingCDFComesLastUntilItsFailuresAreOld(t *testing.T) {
	var f Failures
	r := Request{CDFs: []*commonv1.CdfStatus{
		{Node: &commonv1.NodeRef{Id: "a"}, MaxSessions: 9}, {Node: &commonv1.NodeRef{Id: "b"}, MaxSessions: 9},
	}}
	now := time.Now()
	first := func() string {
		r.Failing = f.Failing(now)
		return CDFs(r)[0].GetNode().GetId()
	}
	usual := first()
	for i := range 10 {
		f.Note(now, usual, i < 2)
	}
	if first() != usual {
		t.Error("two failures in ten cost a CDF its place")
	}
	f.Note(now, usual, true)
	if now = now.Add(period); first() == usual {
		t.Error("three failures in eleven did not")
	}
	if now = now.Add(period); first() != usual {
		t.Error("the CDF got no other chance")
	}
}
