package cdncf

import (
	"context"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/sessionid"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	cuv1 "github.com/spancast/spancast/pkg/api/cu/v1"
	yqv1 "github.com/spancast/spancast/pkg/api/yq/v1"
)

const (
	// rewatchAfter is the pause before a broken watch, or one of a new partner, is started.
	rewatchAfter = 250 * time.Millisecond
	// overlap is how far a resumed watch goes back, for clocks that differ. Repeats are dropped.
	overlap = time.Minute
)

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

// followPartners brings the events of our sessions at partners to the IPTV platform (7.7).
func (r *router) followPartners(ctx context.Context) error {
	var watches sync.WaitGroup
	defer watches.Wait()
	var running sync.Map // of partners' names
	for {
		for _, p := range r.view.Now().Config.Partners {
			if len(p.Use.Sessions) == 0 {
				continue
			}
			if _, known := running.LoadOrStore(p.Name, true); !known {
				watches.Go(func() {
					defer running.Delete(p.Name)
					r.follow(ctx, string(p.Name))
				})
			}
		}
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(rewatchAfter):
		}
	}
}

// follow returns when ctx ends, or the partner is no longer used for sessions.
func (r *router) follow(ctx context.Context, name string) {
	since := time.Unix(0, 0)
	used := func() *config.Partner {
		if p := r.view.Now().Config.Partner(name); p != nil && len(p.Use.Sessions) > 0 && ctx.Err() == nil {
			return p
		}
		return nil
	}
	for p := used(); p != nil; p = used() {
		_, _ = atPartner(r, p, func(cdncf yqv1.CdncfServiceClient) (struct{}, error) { // any failure leads to the next try
			ctx, cancel := context.WithCancel(ctx)
			defer cancel()
			watch, err := cdncf.WatchEvents(ctx, &yqv1.WatchEventsRequest{Since: timestamppb.New(since)})
			for err == nil && used() != nil {
				var next *yqv1.WatchEventsResponse
				if next, err = watch.Recv(); next.GetEvent() != nil {
					since = time.Now().Add(-overlap)
					r.reports.Publish(fromPartner(name, next.GetEvent()))
				}
			}
			return struct{}{}, err
		})
		select {
		case <-ctx.Done():
		case <-time.After(4 * rewatchAfter):
		}
	}
}

// fromPartner puts an event under the partner's name, so that it cannot pass for one of ours.
func fromPartner(name string, e *commonv1.Event) *commonv1.Event {
	e = proto.CloneOf(e)
	e.Source, e.SessionId, e.Partner = name+"."+e.GetSource(), sessionid.AtPartner(name, e.GetSessionId()), ""
	return e
}
