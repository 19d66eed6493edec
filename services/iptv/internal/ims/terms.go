package ims

import (
	"mime"

	"github.com/emiago/sipgo/sip"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/spancast/spancast/internal/fault"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	cuv1 "github.com/spancast/spancast/pkg/api/cu/v1"
)

const (
	// termsHeader carries, as Cu's JSON, what SIP and SDP have no words for. It is the SCF's to
	// set, which is why it is not in the SDP: that comes from the UE.
	termsHeader = "Spancast-Terms"
	sdpType     = "application/sdp"
)

// asked is what an INVITE asks for.
type asked struct {
	// offer is nil if there is no SDP.
	offer *description
	terms *cuv1.CreateSessionRequest
}

func readInvite(r *sip.Request) (a asked, err error) {
	if r.Contact() == nil || r.Contact().Address.Wildcard {
		return a, fault.New(fault.BadField, "an INVITE needs a Contact")
	}
	if a.terms, err = readTerms(r.GetHeaders(termsHeader)); err != nil || len(r.Body()) == 0 {
		return a, err
	}
	if h := r.ContentType(); h != nil {
		if kind, _, _ := mime.ParseMediaType(h.Value()); kind == sdpType {
			a.offer, err = parseDescription(r.Body())
			return a, err
		}
	}
	return a, refuse(sip.StatusUnsupportedMediaType, "the body must be %s", sdpType)
}

func readTerms(headers []sip.Header) (*cuv1.CreateSessionRequest, error) {
	given := &cuv1.CreateSessionRequest{}
	switch len(headers) {
	case 0:
		return given, nil
	case 1:
	default: // one may be the UE's
		return nil, fault.New(fault.BadField, "%s: there must be no more than one", termsHeader)
	}
	if err := protojson.Unmarshal([]byte(headers[0].Value()), given); err != nil {
		return nil, fault.New(fault.BadField, "%s: %w", termsHeader, err)
	}
	allowed := &cuv1.CreateSessionRequest{
		Service: given.GetService(), Control: given.GetControl(), Restrictions: given.GetRestrictions(), Qos: given.GetQos(), DownloadPath: given.GetDownloadPath(),
	}
	if !proto.Equal(given, allowed) {
		return nil, fault.New(fault.BadField, "%s: it takes only service, control, restrictions, qos and download_path", termsHeader)
	}
	return allowed, nil
}

// change returns what a re-INVITE would change in a session. The content and the mode are for good.
func (a asked) change(s *session) (*commonv1.SessionChange, error) {
	now := s.GetTerms()
	if service := a.terms.GetService(); service != "" && service != now.GetAsset().GetKey().GetService() {
		return nil, refuse(sip.StatusNotAcceptableHere, "a session cannot change its service")
	}
	change := &commonv1.SessionChange{
		Control: a.terms.GetControl(), Restrictions: a.terms.GetRestrictions(), Qos: a.terms.GetQos(), DownloadPath: a.terms.GetDownloadPath(),
	}
	switch {
	case a.offer == nil:
	case a.offer.mode != now.GetMode():
		return nil, refuse(sip.StatusNotAcceptableHere, "a session cannot change between streaming and download")
	case len(a.offer.channels) < len(s.dialog.Channels):
		return nil, refuse(sip.StatusNotAcceptableHere, "an offer must keep every media line; give the port 0 to drop one")
	default:
		change.Ue, change.Secure = &commonv1.Ue{Ip: a.offer.ue.String()}, &a.offer.secure
	}
	return change, nil
}

// restoring returns the change that brings terms back.
func restoring(terms *commonv1.SessionTerms) *commonv1.SessionChange {
	change := &commonv1.SessionChange{
		Ue: terms.GetUe(), Control: max(terms.GetControl(), commonv1.ControlPath_CONTROL_PATH_CDF), Secure: new(terms.GetSecure()),
		DownloadPath: terms.GetDownloadPath(), Restrictions: &commonv1.Restrictions{}, Qos: &commonv1.Qos{},
	}
	proto.Merge(change, &commonv1.SessionChange{Restrictions: terms.GetRestrictions(), Qos: terms.GetQos()})
	return change
}
