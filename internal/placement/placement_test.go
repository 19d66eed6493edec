package placement

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/config"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

var film = asset.NewKey("", "film")

// held makes copies of words like "c1-2:intact", whose cluster is what comes before the hyphen.
func held(words string) (copies []*commonv1.Copy) {
	for word := range strings.FieldsSeq(words) {
		id, state, _ := strings.Cut(word, ":")
		cluster, _, _ := strings.Cut(id, "-")
		c := &commonv1.Copy{Cdf: &commonv1.NodeRef{Id: id, Cluster: cluster}, Complete: state != "part", Intact: state == "intact"}
		if c.GetIntact() {
			c.Deployment = 1
		}
		copies = append(copies, c)
	}
	return copies
}

func TestAdjust(t *testing.T) {
	cluster := func(name string, cdfs int, copies string, requests int64) Cluster {
		return Cluster{Name: name, CDFs: cdfs, Copies: held(copies), Usage: &commonv1.Usage{Requests: requests}}
	}
	young := cluster("b", 1, "b-1:cache", 0)
	young.Usage.Unsettled = true
	for name, c := range map[string]struct {
		clusters []Cluster
		want     string
	}{
		"at the threshold":             {[]Cluster{cluster("a", 2, "a-1:cache", 10)}, ""},
		"within the busy cluster":      {[]Cluster{cluster("a", 2, "a-1:cache", 11), {Name: "b", CDFs: 2}}, "COPY [a] a 2"},
		"on to another cluster":        {[]Cluster{cluster("a", 1, "a-1:cache", 11), {Name: "b", CDFs: 2}}, "COPY [b]  1"},
		"the threshold is for a copy":  {[]Cluster{cluster("a", 3, "a-1:cache a-2:intact", 20)}, ""},
		"every CDF has it":             {[]Cluster{cluster("a", 1, "a-1:cache", 99)}, ""},
		"nothing to copy from":         {[]Cluster{cluster("a", 2, "a-1:part", 99)}, ""},
		"cache goes, deployments stay": {[]Cluster{cluster("a", 1, "a-1:part", 1), cluster("b", 1, "b-1:intact", 0)}, "REMOVE_FROM_CLUSTER [a]  0"},
		"wanted elsewhere":             {[]Cluster{cluster("a", 1, "a-1:cache", 0), cluster("b", 1, "b-1:cache", 2)}, ""},
		"not watched for long enough":  {[]Cluster{cluster("a", 1, "a-1:cache", 0), young}, ""},
	} {
		var got string
		if task, _ := Adjust(film, config.Usage{CopyAbove: 10, RemoveBelow: 2}, c.clusters); task != nil {
			got = fmt.Sprintf("%s %v %s %d", strings.TrimPrefix(task.GetKind().String(), "TASK_KIND_"), task.GetClusters(), task.GetFromCluster(), task.GetCopies())
		}
		if got != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}

func TestSourcesAreNearAndIncludeAnIntactCopy(t *testing.T) {
	got := Sources(held("b-1:intact a-1:cache a-2:cache a-3:cache a-4:cache a-5:part"), &commonv1.NodeRef{Id: "a-1", Cluster: "a"})
	if len(got) != 3 || got[0][0] != 'a' || got[1][0] != 'a' || got[2] != "b-1" || slices.Contains(got, "a-1") || slices.Contains(got, "a-5") {
		t.Errorf("got %v", got)
	}
}

func TestReceiversAreThoseWithLeastToFetch(t *testing.T) {
	var cdfs []*commonv1.CdfStatus
	for _, c := range held("a-1 a-2 a-3 a-4 a-5") {
		cdfs = append(cdfs, &commonv1.CdfStatus{Node: c.GetCdf(), Draining: c.GetCdf().GetId() == "a-5"})
	}
	var got []string
	for _, cdf := range Receivers(film, cdfs, held("a-2:part a-3:cache a-4:intact a-5:intact"), 9) {
		got = append(got, cdf.GetId())
	}
	if !slices.Equal(got, []string{"a-4", "a-3", "a-2", "a-1"}) {
		t.Errorf("got %v", got)
	}
}
