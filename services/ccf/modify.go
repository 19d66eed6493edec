package ccf

import (
	"context"
	"slices"

	"github.com/spancast/spancast/internal/admission"
	"github.com/spancast/spancast/internal/fault"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	ypv1 "github.com/spancast/spancast/pkg/api/yp/v1"
)

func (c *controller) get(ctx context.Context, id string) (*commonv1.Session, error) {
	held, err := c.find(ctx, id)
	if err != nil {
		return nil, err
	}
	session := c.describe(id, held.GetTerms(), held.GetCdf(), held.GetUrl())
	session.Position = held.GetHandover().GetPosition()
	return session, nil
}

// modify sets the new delivery session up before it ends the old one (7.2.2.2).
func (c *controller) modify(ctx context.Context, id string, change *commonv1.SessionChange) (*commonv1.Session, error) {
	return c.change(ctx, id, change, false)
}

// change is modify. With redirect, the old CDF sends the session's viewers on to its new URL.
func (c *controller) change(ctx context.Context, id string, change *commonv1.SessionChange, redirect bool) (*commonv1.Session, error) {
	old, err := c.find(ctx, id)
	if err != nil {
		return nil, err
	}
	terms, err := admission.Change(old.GetTerms(), change)
	if err != nil {
		return nil, err
	}
	from, handover := old.GetCdf(), old.GetHandover()
	if handover.Epoch++; change.GetRestrictions() != nil && !admission.SameRestrictions(old.GetTerms(), terms) {
		handover.Seen = nil
	}
	same := admission.SameDelivery(old.GetTerms(), terms)
	if !same {
		handover.Stream = nil
	}
	cdfs := slices.DeleteFunc(c.rank(terms), func(cdf *commonv1.NodeRef) bool { return cdf.GetId() == from.GetId() })
	switch {
	case terms.GetUpload() != nil && change.GetLeaveCdf() == from.GetId():
		return nil, fault.New(fault.BadField, "leave_cdf: an upload cannot move")
	case terms.GetUpload() != nil:
		cdfs = []*commonv1.NodeRef{from}
	case change.GetLeaveCdf() != from.GetId():
		cdfs = slices.Insert(cdfs, 0, from)
	}
	offer := &ypv1.OpenSessionRequest{SessionId: id, Terms: terms, Handover: handover, Holder: from.GetId()}
	session, err := c.place(ctx, offer, cdfs)
	if err != nil {
		return nil, err
	}
	if session.Position = handover.GetPosition(); session.GetCdf().GetId() == from.GetId() {
		return session, nil
	}

	// The session is in two places now, so this goes on even if the caller has left.
	ctx, release := context.WithoutCancel(ctx), &ypv1.CloseSessionRequest{SessionId: id, BeforeEpoch: handover.GetEpoch(), SameDelivery: same}
	if redirect {
		release.MovedTo = session.GetUrl()
	}
	_, err = c.cdf(from.GetId()).CloseSession(ctx, release)
	if fault.Unanswered(err) {
		c.losses.fence.outrank(id, session.GetCdf(), handover.GetEpoch())
	}
	// A deletion or another change came first. After a contested offer it may have been the fence.
	if fault.Of(err) == fault.UnknownSession && !offer.GetContested() {
		release = &ypv1.CloseSessionRequest{SessionId: id, BeforeEpoch: release.GetBeforeEpoch() + 1, SameDelivery: same}
		_, _ = c.cdf(session.GetCdf().GetId()).CloseSession(ctx, release) // or else it times out
		return nil, fault.New(fault.Busy, "the session was changed or ended meanwhile; try again")
	}
	return session, nil
}

// requestMove asks the IPTV platform for a modification (7.2.2.3).
func (c *controller) requestMove(ctx context.Context, id, reason string) error {
	held, err := c.find(ctx, id)
	if err != nil {
		return err
	}
	if held.GetTerms().GetUpload() != nil {
		return fault.New(fault.BadField, "an upload cannot move")
	}
	c.reports.Emit(&commonv1.Event{
		Kind: commonv1.EventKind_EVENT_KIND_MODIFICATION_REQUESTED, Initiator: commonv1.Initiator_INITIATOR_CCF, Reason: reason,
		SessionId: id, Asset: held.GetTerms().GetAsset().GetKey(), Cdf: held.GetCdf(), Ue: held.GetTerms().GetUe(),
		Position: held.GetHandover().GetPosition(), PlatformData: held.GetTerms().GetPlatformData(),
	})
	return nil
}
