package report

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"
	"pgregory.net/rapid"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/testtool"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

func copyOf(id string, complete bool) *commonv1.Fact {
	return OfCopy(&commonv1.Copy{Cdf: &commonv1.NodeRef{Id: "c1-1"}, Asset: asset.NewKey("", id).Proto(), Version: "v", Complete: complete})
}

func copiesOf(t *Table, id string) int {
	return len(t.Copies(&commonv1.Asset{Key: asset.NewKey("", id).Proto(), Version: "v"}))
}

// link is a report stream without the network.
type link struct {
	from *Table
	to   *Receiver
	feed *feed
	said heard
	cut  func()
}

func connect(name string, from *Table, to *Receiver, kinds Kind) link {
	f, unfollow := from.follow(kinds)
	said := to.join(name)
	return link{from, to, f, said, func() {
		unfollow()
		to.part(name, said)
	}}
}

// flush sends what is pending, and returns the size of the largest page.
func (l link) flush() (largest int) {
	for len(l.feed.ready) > 0 {
		<-l.feed.ready
		page := l.from.page(l.feed)
		largest = max(largest, proto.Size(page))
		l.to.hear(l.said, page)
	}
	return largest
}

func TestALargeSnapshotComesInPages(t *testing.T) {
	const count = 30_000
	cdf, ccf := NewTable(), NewReceiver(nil)
	for i := range count {
		cdf.Set(copyOf(fmt.Sprintf("%s%d", strings.Repeat("x", 190), i), true))
	}
	if largest := connect("c1-1", cdf, ccf, Copies).flush(); len(ccf.facts) != count || largest > 2*pageBytes {
		t.Errorf("%d facts came, in pages of up to %d bytes", len(ccf.facts), largest)
	}
}

func TestAFactHoldsWhileAnyReplicaSaysSo(t *testing.T) {
	ccf, alf := NewTable(), NewReceiver(nil)
	ccf.Set(copyOf("film", true))
	ccf.Set(OfSession(&commonv1.OpenSession{SessionId: "secret"}))
	first, second := connect("first", ccf, alf, Copies), connect("second", ccf, alf, Copies)
	first.flush()
	second.flush()
	if alf.Session("secret") != nil {
		t.Error("a kind that was not asked for came")
	}
	if first.cut(); copiesOf(alf.Table, "film") != 1 || alf.Hears("first") || !alf.Hears("second") {
		t.Error("one broken stream took the other's word with it")
	}
	if second.cut(); copiesOf(alf.Table, "film") != 0 {
		t.Error("a copy outlives all its reports")
	}
}

func TestReportsConvergeThroughTwoHops(t *testing.T) {
	const all = CDFs | Copies | Sessions
	anyFact := rapid.Custom(func(t *rapid.T) *commonv1.Fact {
		name, node := rapid.SampledFrom([]string{"a", "b", "c"}).Draw(t, "name"), &commonv1.NodeRef{Id: "c1-1"}
		return rapid.SampledFrom([]*commonv1.Fact{
			copyOf(name, false), copyOf(name, true),
			OfSession(&commonv1.OpenSession{SessionId: name, Cdf: node}), OfCDF(&commonv1.CdfStatus{Node: node, HttpAddress: name}),
		}).Draw(t, "fact")
	})
	testtool.Property(t, func(t *rapid.T) {
		cdf, ccf, top := NewTable(), NewReceiver(nil), NewReceiver(nil)
		lower, upper := connect("cdf", cdf, ccf, all), connect("ccf", ccf.Table, top, all)
		t.Repeat(map[string]func(*rapid.T){
			"set":        func(t *rapid.T) { cdf.Set(anyFact.Draw(t, "fact")) },
			"withdraw":   func(t *rapid.T) { cdf.Withdraw(anyFact.Draw(t, "fact")) },
			"lower hop":  func(*rapid.T) { lower.flush() },
			"upper hop":  func(*rapid.T) { upper.flush() },
			"connection": func(*rapid.T) { lower.cut(); lower = connect("cdf", cdf, ccf, all) },
		})
		lower.flush()
		upper.flush()
		if !maps.Equal(top.facts, cdf.facts) || !maps.EqualFunc(top.sessions, cdf.sessions, slices.Equal) || !maps.Equal(top.cdfs, cdf.cdfs) || len(top.copies) != len(cdf.copies) {
			t.Fatalf("the top has %v, and the CDF %v", top.facts, cdf.facts)
		}
	})
}
