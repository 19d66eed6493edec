package recorder

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"

	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/proto"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/role"
	"github.com/spancast/spancast/internal/sessionid"
	cfv1 "github.com/spancast/spancast/pkg/api/cf/v1"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	ctv1 "github.com/spancast/spancast/pkg/api/ct/v1"
	managev1 "github.com/spancast/spancast/pkg/api/manage/v1"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
	ypv1 "github.com/spancast/spancast/pkg/api/yp/v1"
	ysv1 "github.com/spancast/spancast/pkg/api/ys/v1"
)

var (
	film    = asset.Key{Service: "web", ID: "film"}
	session = sessionid.NewKey().Mint(sessionid.Claims{Cluster: "c1", Asset: film}, "")
)

// during returns what a watcher gets of what act does, while that watcher reads nothing.
func during(t *testing.T, r *Recorder, filter *nodev1.WatchMessagesRequest, act func()) (page *nodev1.WatchMessagesResponse) {
	t.Helper()
	leaving := make(chan struct{})
	var pages []*nodev1.WatchMessagesResponse
	err := r.Watch(t.Context(), filter, leaving, func(p *nodev1.WatchMessagesResponse) error {
		if pages = append(pages, p); len(pages) == 1 {
			act()
			close(leaving)
		}
		return nil
	})
	if fault.Of(err) != fault.Unavailable || len(pages[0].GetMessages()) > 0 || r.Watches() != 0 {
		t.Fatalf("the watch began with %v, and ended with %v", pages[0], err)
	}
	return pages[1]
}

func TestTheAssetIsFoundWhereverItIsNamed(t *testing.T) {
	for _, c := range []struct {
		in   proto.Message
		want *commonv1.AssetKey
	}{
		{&cfv1.FetchRequest{Key: film.Proto()}, film.Proto()},
		{&ysv1.OpenSessionRequest{Terms: &commonv1.SessionTerms{Asset: &commonv1.Asset{Key: film.Proto()}}}, film.Proto()},
		{&ctv1.CreateSessionRequest{ContentId: "film", Service: "web"}, film.Proto()},
		{&ctv1.CreateSessionRequest{ContentId: "film"}, asset.NewKey("", "film").Proto()},
		{&managev1.RemoveAssetRequest{Id: "film", Service: "web"}, film.Proto()},
		{&managev1.ListAssetsResponse{Assets: []*commonv1.Asset{{Key: film.Proto()}}}, film.Proto()},
		{&ctv1.DeleteSessionRequest{SessionId: session}, film.Proto()},
		{&commonv1.Copy{Cdf: &commonv1.NodeRef{Id: "c1-1"}, Asset: film.Proto()}, film.Proto()},
		{&ctv1.DeleteSessionRequest{SessionId: "invented"}, nil},
		{&ctv1.CreateSessionRequest{ContentId: strings.Repeat("x", asset.MaxID+1)}, nil},
		{&ctv1.CreateSessionRequest{ContentId: "film", Service: "<b>"}, nil},
		{&managev1.GetStatusRequest{}, nil},
	} {
		if got := topicOf(c.in).key(); !proto.Equal(got, c.want) {
			t.Errorf("%.80v is about %v, want %v", c.in, got, c.want)
		}
	}
}

func TestReferencePointsAreNamedByTheirEnds(t *testing.T) {
	for _, c := range []struct {
		proto          string
		caller, server role.Role
		want           string
	}{
		{"cf", role.CDF, role.CDF, "Cf"},
		{"cf", role.CDF, role.COF, "Cf'"},
		{"cf", role.COF, role.CDF, "Cf'"},
		{"cf", role.COF, role.COF, "Cf''"},
		{"qq", role.CDNCF, role.ALF, "Qq"},
		{"qq", role.ALF, role.ALF, "Qq'"},
		{"yq", role.CDNCF, role.CDNCF, "Yq"},
		{"node", role.Manager, role.CDF, ""},
	} {
		if got := referencePoint(c.proto, c.caller, c.server); got != c.want {
			t.Errorf("%+v gave %q", c, got)
		}
	}
}

func TestCallsReportsAndNoticesAreRecorded(t *testing.T) {
	r := New("ccf", "ccf-1")
	begin := func(method, id string, from role.Role, partner string) *Call {
		ctx := metadata.NewIncomingContext(t.Context(), metadata.Pairs(NodeHeader, id))
		c := r.Begin(ctx, "/spancast."+method)
		FromRole(c.Context(ctx), from, partner)
		return c
	}
	// These streams are older than the watch.
	reports, relay := begin("yp.v1.CcfService/Report", "c1-1", role.CDF, ""), begin("yp.v1.CdfService/Relay", "c1-1", role.CDF, "")
	reports.Received(&ypv1.ReportRequest{})
	relay.Received(&ypv1.RelayRequest{})
	ended := &commonv1.Event{Kind: commonv1.EventKind_EVENT_KIND_SESSION_ENDED, SessionId: session}

	page := during(t, r, nil, func() {
		relay.Received(&ypv1.RelayRequest{})
		relay.End(nil, nil)
		open := begin("ys.v1.CcfService/OpenSession", "cdncf-1", role.CDNCF, "other")
		open.Received(&ysv1.OpenSessionRequest{Terms: &commonv1.SessionTerms{Asset: &commonv1.Asset{Key: film.Proto()}}})
		open.End(&ysv1.OpenSessionResponse{SessionId: session, Url: "rtsp://cdf/" + session}, nil)
		reports.Received(&ypv1.ReportRequest{Report: &commonv1.Report{
			Facts:     []*commonv1.Fact{{Fact: &commonv1.Fact_Copy{Copy: &commonv1.Copy{Asset: film.Proto()}}}, {}},
			Withdrawn: []*commonv1.Fact{{Fact: &commonv1.Fact_Session{Session: &commonv1.OpenSession{SessionId: session}}}},
			Events:    []*commonv1.Event{ended},
		}})
		events := begin("ct.v1.CtService/WatchEvents", "no \xff id", role.IPTV, "")
		events.Received(&ctv1.WatchEventsRequest{})
		events.Sending(&ctv1.WatchEventsResponse{})
		events.Sending(&ctv1.WatchEventsResponse{Event: ended})
		events.End(nil, fault.New(fault.Busy, "about %s", session))
	})
	var got []string
	for _, m := range page.GetMessages() {
		got = append(got, strings.Join(strings.Fields(fmt.Sprintln(m.GetCall(), strings.TrimPrefix(m.GetKind().String(), "MESSAGE_KIND_"),
			m.GetCaller().GetPartner(), role.Name(m.GetCaller().GetRole()), m.GetCaller().GetId(), m.GetReferencePoint(), m.GetMethod(),
			m.GetSubject(), m.GetOutcome(), m.GetAsset().GetId(), m.GetSessionDigest() == SessionDigest(session))), " "))
	}
	want := []string{
		"3 REQUEST other cdncf cdncf-1 Ys OpenSession film false",
		"3 RESPONSE other cdncf cdncf-1 Ys OpenSession OK film true",
		"1 REPORT cdf c1-1 Yp Report copy film false",
		"1 REPORT cdf c1-1 Yp Report unknown false",
		"1 REPORT cdf c1-1 Yp Report session withdrawn film true",
		"1 REPORT cdf c1-1 Yp Report SESSION_ENDED film true",
		"4 REQUEST iptv Ct WatchEvents false",
		"4 NOTICE iptv Ct WatchEvents SESSION_ENDED film true",
		"4 RESPONSE iptv Ct WatchEvents BUSY false",
	}
	if !slices.Equal(got, want) || strings.Contains(page.String(), session) {
		t.Errorf("got:\n%s\nfrom %v", strings.Join(got, "\n"), page)
	}
}

func TestASlowWatcherIsToldHowMuchItLost(t *testing.T) {
	id := strings.Repeat("x", asset.MaxID)
	r := New("cdf", id[:128])
	ctx := metadata.NewIncomingContext(t.Context(), metadata.Pairs(NodeHeader, id))
	page := during(t, r, &nodev1.WatchMessagesRequest{Service: id, ContentId: id}, func() {
		for range maxWaiting + 5 {
			for _, key := range []asset.Key{{Service: id, ID: id}, {Service: "web", ID: id}, {Service: id, ID: "film"}} {
				r.Begin(ctx, "/spancast.cf.v1.ContentService/Fetch").Received(&cfv1.FetchRequest{Key: key.Proto()})
			}
		}
	})
	if len(page.GetMessages()) != maxWaiting || page.GetLost() != 5 || proto.Size(page) > 4<<20 {
		t.Errorf("got %d messages in %d bytes, and lost %d", len(page.GetMessages()), proto.Size(page), page.GetLost())
	}
}

func TestWatchesAreLimited(t *testing.T) {
	r := New("cdf", "c1-1")
	var refusal error
	var watch func(*nodev1.WatchMessagesResponse) error
	watch = func(*nodev1.WatchMessagesResponse) error {
		if err := r.Watch(t.Context(), nil, nil, watch); r.Watches() == maxWatches {
			refusal = err
		}
		return context.Canceled
	}
	if _ = watch(nil); fault.Of(refusal) != fault.Busy || r.Watches() != 0 {
		t.Errorf("got %v, with %d watches left", refusal, r.Watches())
	}
}

func TestAStreamThatNobodyWatchesAllocatesNothing(t *testing.T) {
	c := New("ccf", "ccf-1").Begin(t.Context(), "/spancast.yp.v1.CcfService/Report")
	page := &ypv1.ReportRequest{Report: &commonv1.Report{Events: []*commonv1.Event{{SessionId: session}}}}
	notice := &ctv1.WatchEventsResponse{Event: page.GetReport().GetEvents()[0]}
	if n := testing.AllocsPerRun(10, func() { c.Received(page); c.Sending(notice) }); n > 0 {
		t.Errorf("%v allocations", n)
	}
}
