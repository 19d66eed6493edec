package cdncf

import (
	"context"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/partner"
	"github.com/spancast/spancast/internal/role"
	"github.com/spancast/spancast/internal/sessionid"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	cuv1 "github.com/spancast/spancast/pkg/api/cu/v1"
	yqv1 "github.com/spancast/spancast/pkg/api/yq/v1"
)

// atPartner calls any CDNCF of a partner.
func atPartner[Answer any](r *router, p *config.Partner, call func(yqv1.CdncfServiceClient) (Answer, error)) (Answer, error) {
	return partner.AtAny(r.partners, p, role.CDNCF, p.CDNCF, func(conn grpc.ClientConnInterface) (Answer, error) {
		return call(yqv1.NewCdncfServiceClient(conn))
	})
}

// createAtPartner offers a request that this CDN has refused to its partners (5.2.1, annex D.1.1).
func (r *router) createAtPartner(ctx context.Context, asked *cuv1.CreateSessionRequest, refusal error) (*cuv1.CreateSessionResponse, error) {
	if reason := fault.Of(refusal); reason != fault.UnknownAsset && !reason.TryAnother() {
		return nil, refusal
	}
	path, _ := r.pass(nil)
	asked = proto.CloneOf(asked)
	asked.Region = ""
	for _, p := range r.view.Now().Config.Partners {
		if !p.Use.HasSessions(asset.NewKey(asked.GetService(), "").Service) {
			continue
		}
		answer, err := atPartner(r, &p, func(cdncf yqv1.CdncfServiceClient) (*yqv1.CreateSessionResponse, error) {
			return cdncf.CreateSession(ctx, &yqv1.CreateSessionRequest{Request: asked, Path: path})
		})
		if opened := answer.GetResponse(); opened != nil {
			opened.SessionId, opened.Reason = sessionid.AtPartner(string(p.Name), opened.GetSessionId()), refusal.Error()+", so the partner "+string(p.Name)+" serves it"
			return opened, nil
		}
		// That the partner lacks the asset too says less than our own refusal does.
		if fault.Of(refusal) == fault.UnknownAsset && fault.Of(err) != fault.UnknownAsset {
			refusal = err
		}
	}
	return nil, refusal
}

// partnerOf returns the partner that has a session, and the id that it has there. It is nil for
// one of this CDN's own.
func (r *router) partnerOf(session string) (*config.Partner, string) {
	name, id := sessionid.CutPartner(session)
	return r.view.Now().Config.Partner(name), id
}

// partnerServer is Yq for partners. It passes nothing on to a third CDN.
type partnerServer struct {
	yqv1.UnimplementedCdncfServiceServer
	*router
}

func (s partnerServer) CreateSession(ctx context.Context, r *yqv1.CreateSessionRequest) (*yqv1.CreateSessionResponse, error) {
	asked := r.GetRequest()
	caller, err := s.partners.CallerWith(ctx, asset.NewKey(asked.GetService(), "").Service, config.Sharing.HasSessions)
	if err != nil {
		return nil, err
	}
	if asked.GetMode() == uploading {
		return nil, fault.New(fault.Forbidden, "a partner CDN may not upload")
	}
	response, err := s.createSession(ctx, asked, r.GetPath(), string(caller.Name))
	return &yqv1.CreateSessionResponse{Response: response}, err
}

// GetSession gives a partner only the sessions that it has opened, and not the catalogue's record.
func (s partnerServer) GetSession(ctx context.Context, r *yqv1.GetSessionRequest) (*yqv1.GetSessionResponse, error) {
	caller, err := s.partners.Caller(ctx)
	if err != nil {
		return nil, err
	}
	session, err := s.getSession(ctx, r.GetSessionId())
	if err == nil && session.GetTerms().GetPartner() != string(caller.Name) {
		err = fault.New(fault.UnknownSession, "the partner CDN has no such session of yours")
	}
	if err != nil {
		return nil, err
	}
	return &yqv1.GetSessionResponse{Session: forPartner(session)}, nil
}

func (s partnerServer) ModifySession(ctx context.Context, r *yqv1.ModifySessionRequest) (*yqv1.ModifySessionResponse, error) {
	if _, err := s.GetSession(ctx, &yqv1.GetSessionRequest{SessionId: r.GetSessionId()}); err != nil {
		return nil, err
	}
	session, err := s.modifySession(ctx, r.GetSessionId(), r.GetChange())
	if err != nil {
		return nil, err
	}
	return &yqv1.ModifySessionResponse{Session: forPartner(session)}, nil
}

func (s partnerServer) DeleteSession(ctx context.Context, r *yqv1.DeleteSessionRequest) (*yqv1.DeleteSessionResponse, error) {
	if _, err := s.view.Now().SessionKey.Check(r.GetSessionId()); err != nil {
		return nil, err
	}
	_, err := s.GetSession(ctx, &yqv1.GetSessionRequest{SessionId: r.GetSessionId()})
	if err == nil {
		err = s.deleteSession(ctx, r.GetSessionId())
	} else if fault.Of(err) == fault.UnknownSession { // it has ended, as far as this partner may know
		err = nil
	}
	return &yqv1.DeleteSessionResponse{}, err
}

func forPartner(session *commonv1.Session) *commonv1.Session {
	terms := session.GetTerms()
	terms.Asset, terms.Acquisition, terms.Partner = &commonv1.Asset{Key: terms.GetAsset().GetKey()}, nil, ""
	return session
}
