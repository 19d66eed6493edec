package selection

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/testtool"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

// cdf is in the cluster that its id starts with, and has 100 places.
func cdf(id string, sessions int64) *commonv1.CdfStatus {
	cluster, _, _ := strings.Cut(id, "-")
	return &commonv1.CdfStatus{Node: &commonv1.NodeRef{Id: id, Cluster: cluster}, Sessions: sessions, MaxSessions: 100}
}

func copyAt(id string) []*commonv1.Copy { return []*commonv1.Copy{{Cdf: cdf(id, 0).GetNode()}} }

func TestClusters(t *testing.T) {
	doc, err := config.Parse("f", "services: [{name: north, clusters: [york]}, {name: coast, clusters: [hull]}]\nzones: [{network: 192.0.2.0/24, cluster: leeds}]")
	testtool.Must(t, err)
	live := config.Compile(config.Stored{Document: *doc})
	for _, c := range []struct {
		service, viewer, holder string
		inLeeds                 int64
		want                    string
	}{
		{"", "192.0.2.1", "york-1", 99, "leeds: the viewer is in the coverage zone 192.0.2.0/24"},
		{"", "192.0.2.1", "leeds-1", 100, "york: leeds, of the viewer's coverage zone 192.0.2.0/24, cannot serve"},
		{"", "198.51.100.1", "york-1", 0, "york: the viewer is in no coverage zone, and york has the asset"},
		{"", "198.51.100.1", "leeds-1", 0, "leeds: the viewer is in no coverage zone, and leeds has the asset"},
		{"north", "192.0.2.1", "leeds-1", 0, "york: leeds, of"},
		{"coast", "192.0.2.1", "leeds-1", 0, `no cluster of the service "coast" has`},
		{"absent", "192.0.2.1", "leeds-1", 0, `no delivery service "absent"`},
	} {
		clusters, err := Clusters(live, Request{
			Viewer: netip.MustParseAddr(c.viewer), Asset: asset.NewKey(c.service, "film"),
			CDFs: []*commonv1.CdfStatus{cdf("leeds-1", c.inLeeds), cdf("york-1", 0)}, Copies: copyAt(c.holder),
		})
		got := fmt.Sprint(err)
		if err == nil {
			got = clusters[0].Name + ": " + clusters[0].Why
		}
		if !strings.HasPrefix(got, c.want) {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}

func TestCDFsGoByRoomThenLoadThenCopy(t *testing.T) {
	draining := cdf("c-draining", 0)
	draining.Draining = true
	var got []string
	for _, c := range CDFs(Request{
		CDFs:   []*commonv1.CdfStatus{cdf("c-full", 100), cdf("c-loaded", 90), draining, cdf("c-idle", 0), cdf("c-holder", 89)},
		Copies: slices.Concat(copyAt("c-full"), copyAt("c-loaded"), copyAt("c-draining"), copyAt("c-holder")),
	}) {
		got = append(got, c.GetNode().GetId())
	}
	if want := []string{"c-holder", "c-idle", "c-loaded", "c-full"}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestAssetsSpreadEvenlyAndOnlyALeaversMove(t *testing.T) {
	all := []*commonv1.CdfStatus{cdf("c1-1", 0), cdf("c1-2", 0), cdf("c1-3", 0), cdf("c1-4", 0)}
	shares := map[*commonv1.CdfStatus]int{}
	for i := range 4000 {
		key := asset.NewKey("", fmt.Sprint("film-", i))
		before, after := CDFs(Request{Asset: key, CDFs: all})[0], CDFs(Request{Asset: key, CDFs: all[1:]})[0]
		if shares[before]++; before != after && before != all[0] {
			t.Fatalf("%s moved from %s", key, before.GetNode().GetId())
		}
	}
	for _, c := range all {
		if shares[c] < 900 || shares[c] > 1100 {
			t.Errorf("%s has %d of 4000 assets", c.GetNode().GetId(), shares[c])
		}
	}
}
