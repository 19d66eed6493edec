package placement

import (
	"strings"
	"testing"

	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
)

func TestWhichCOFCopiesAMaster(t *testing.T) {
	for _, c := range []struct{ name, holders, running, expected, want string }{
		{"a new master", "a", "a b", "", "b"},
		{"enough copies", "a b", "a b c", "", ""},
		{"no other COF", "a", "a", "", ""},
		{"a holder that may be restarting", "a b", "a c", "b", ""},
		{"a holder that has gone", "a b", "a c", "", "c"},
		{"one holder of two is drained", "a b", "a b:drained c", "", ""},
		{"both are drained", "a b", "a:drained b:drained c", "", "c"},
		{"one is drained and the other away", "a b", "a:drained c", "b", "c"},
		{"a drained COF takes none", "a", "a b:drained", "", ""},
		{"no holder runs", "a", "b c", "", ""},
		{"a master in a bucket", "s3:films", "a:bucket b", "", ""},
		{"into a bucket", "a", "a b:bucket", "", "b"},
		{"no master", "", "a b", "", ""},
	} {
		o := Origins{Copies: 2, Expected: func(holder string) bool { return holder == c.expected }}
		for word := range strings.FieldsSeq(c.running) {
			id, state, _ := strings.Cut(word, ":")
			o.Running = append(o.Running, &nodev1.Member{Id: id, Draining: state == "drained", Bucket: map[string]string{"bucket": "s3:films"}[state]})
		}
		if got := o.NextReplica(&commonv1.Asset{Cofs: strings.Fields(c.holders)}); got != c.want {
			t.Errorf("%s: %q copies it, want %q", c.name, got, c.want)
		}
	}
}
