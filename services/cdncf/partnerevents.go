package cdncf

import (
	"context"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/partner"
	"github.com/spancast/spancast/internal/sessionid"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	cuv1 "github.com/spancast/spancast/pkg/api/cu/v1"
	yqv1 "github.com/spancast/spancast/pkg/api/yq/v1"
)

// overlap is how far a resumed watch goes back, for clocks that differ. Repeats are dropped.
const overlap = time.Minute

// WatchEvents sends a partner the events of the sessions that it has opened.
func (s partnerServer) WatchEvents(r *yqv1.WatchEventsRequest, to yqv1.CdncfService_WatchEventsServer) error {
	caller, err := s.partners.Caller(to.Context())
	if err != nil {
		return err
	}
	return s.reports.Watch(to.Context(), nil, &cuv1.WatchEventsRequest{Since: r.GetSince()}, func(e *commonv1.Event) error {
		if e != nil && e.GetPartner() != string(caller.Name) {
			return nil
		}
		if _, err := s.partners.Caller(to.Context()); err != nil {
			return err
		}
		return to.Send(&yqv1.WatchEventsResponse{Event: e})
	})
}

// watchesOf brings the events of our sessions at partners to the IPTV platform (7.7).
func (r *router) watchesOf(partners []config.Partner) (watches []partner.Task) {
	for _, p := range partners {
		if len(p.Use.Sessions) == 0 {
			continue
		}
		since := time.Unix(0, 0)
		watches = append(watches, partner.Task{Name: "events of " + string(p.Name), Run: func(ctx context.Context) error {
			_, err := atPartner(r, &p, func(cdncf yqv1.CdncfServiceClient) (struct{}, error) {
				watch, err := cdncf.WatchEvents(ctx, &yqv1.WatchEventsRequest{Since: timestamppb.New(since)})
				for err == nil {
					var next *yqv1.WatchEventsResponse
					if next, err = watch.Recv(); next.GetEvent() != nil {
						since = time.Now().Add(-overlap)
						r.reports.Publish(fromPartner(string(p.Name), next.GetEvent()))
					}
				}
				return struct{}{}, err
			})
			return err
		}})
	}
	return watches
}

// fromPartner puts an event under the partner's name, so that it cannot pass for one of ours.
func fromPartner(name string, e *commonv1.Event) *commonv1.Event {
	e = proto.CloneOf(e)
	e.Source, e.SessionId, e.Partner = name+"."+e.GetSource(), sessionid.AtPartner(name, e.GetSessionId()), ""
	return e
}
