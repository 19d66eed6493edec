package cdf

import (
	"cmp"
	"context"
	"net/netip"

	"github.com/spancast/spancast/internal/admission"
	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/rtsp"
	"github.com/spancast/spancast/internal/viewerpath"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	ypv1 "github.com/spancast/spancast/pkg/api/yp/v1"
	"github.com/spancast/spancast/services/cdf/internal/content"
	"github.com/spancast/spancast/services/cdf/internal/sessions"
)

type ypServer struct {
	ypv1.UnimplementedCdfServiceServer
	*edge
	httpAddress, rtspAddress, uploadAddress string
	uploads                                 *uploads
	// The rest is for relays.
	rtsp         *rtsp.Server
	mediaAddress netip.Addr
	leaving      <-chan struct{}
	carrier      *carrier
}

func (s ypServer) OpenSession(ctx context.Context, r *ypv1.OpenSessionRequest) (*ypv1.OpenSessionResponse, error) {
	asked := r.GetTerms()
	title, err := s.subjectOf(r)
	// A CCF that has given up has offered the session elsewhere.
	if err := cmp.Or(err, ctx.Err()); err != nil {
		return nil, err
	}
	if terms := s.termsOf(title, asked.GetMode(), asked); r.GetHolder() == "" {
		if err = s.sessions.Open(r.GetSessionId(), terms, stateOf(r)); asked.GetMode() != uploading {
			s.library.KeepRecord(title)
		}
	} else if err = s.carrier.accept(r, terms); err == nil && asked.GetMode() != uploading {
		s.library.RenewRecord(ctx, title.Key) // the session's own may be out of date
	}
	if err != nil {
		return nil, err
	}
	if asked.GetMode() != uploading {
		s.sessionOpened(ctx, title, asked)
	}
	return &ypv1.OpenSessionResponse{Url: s.urlOf(r.GetSessionId(), asked)}, nil
}

// subjectOf returns the title of a session that this CDF could serve. That of an upload is a key alone.
func (s ypServer) subjectOf(r *ypv1.OpenSessionRequest) (_ *content.Title, err error) {
	asked := r.GetTerms()
	switch {
	case asked.GetMode() == uploading && asked.GetUpload() != nil:
		if _, unknown := s.sessions.Find(r.GetSessionId()); unknown != nil {
			err = s.uploads.checkOffer(asked.GetUpload().GetSize())
		}
		return &content.Title{Key: admission.KeyOf(asked)}, err
	case asked.GetMode() == uploading || asked.GetAsset() == nil:
		return nil, fault.New(fault.BadField, "terms: they lack the asset or the upload that their mode needs")
	}
	if err := asset.CheckMode(asked.GetAsset(), asked.GetMode()); err != nil {
		return nil, err
	}
	return s.titleFor(asked)
}

func (s ypServer) urlOf(id string, terms *commonv1.SessionTerms) string {
	switch terms.GetMode() {
	case streaming:
		return viewerpath.SessionURL(terms, s.rtspAddress, id)
	case uploading:
		return viewerpath.SessionURL(terms, s.uploadAddress, id)
	default:
		return viewerpath.SessionURL(terms, s.httpAddress, id)
	}
}

func (s ypServer) GetSession(_ context.Context, r *ypv1.GetSessionRequest) (*ypv1.GetSessionResponse, error) {
	session, err := s.sessions.Find(r.GetSessionId())
	if err != nil {
		return nil, err
	}
	// The state is read first. If a change comes between, the epoch is too old for another.
	handover, terms := handoverOf(s.sessions.State(session)), session.Latest()
	return &ypv1.GetSessionResponse{Terms: terms, Url: s.urlOf(session.ID, terms), Cdf: s.reporter.self, Handover: handover}, nil
}

func (s ypServer) CloseSession(_ context.Context, r *ypv1.CloseSessionRequest) (*ypv1.CloseSessionResponse, error) {
	if r.GetBeforeEpoch() > 0 {
		return &ypv1.CloseSessionResponse{}, s.sessions.Release(r.GetSessionId(), r.GetBeforeEpoch(), &viewerpath.Moved{URL: r.GetMovedTo(), SameDelivery: r.GetSameDelivery()})
	}
	return &ypv1.CloseSessionResponse{}, s.sessions.End(r.GetSessionId(), sessions.Ending{By: r.GetInitiator(), Reason: r.GetReason()})
}

func (s ypServer) GetRun(context.Context, *ypv1.GetRunRequest) (*ypv1.GetRunResponse, error) {
	return &ypv1.GetRunResponse{Cdf: s.reporter.self.GetId(), Run: s.reporter.facts.Run()}, nil
}

func (s ypServer) GetRecord(ctx context.Context, r *ypv1.GetRecordRequest) (*ypv1.GetRecordResponse, error) {
	record, err := s.library.Record(ctx, asset.KeyOf(r.GetKey()), r.GetMinRevision())
	return &ypv1.GetRecordResponse{Asset: record}, err
}

// termsOf fixes what a viewer gets. asked is nil for one who has no session.
func (e *edge) termsOf(title *content.Title, mode commonv1.DeliveryMode, asked *commonv1.SessionTerms) sessions.Terms {
	qos := e.view.Now().Config.QoS(title.Key.Service)
	return sessions.Terms{Title: title, Mode: mode, Asked: asked, QoS: qos, Demand: admission.DemandOf(qos, title.Asset, mode, asked.GetQos())}
}
