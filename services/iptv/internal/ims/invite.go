package ims

import (
	"cmp"
	"context"
	"net/url"
	"strings"

	"github.com/emiago/sipgo/sip"

	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/role"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

func (a *agent) invite(ctx context.Context, x exchange) error {
	asked, err := readInvite(x.Request)
	switch {
	case err != nil:
		return err
	case x.sessionID() == "":
		return a.open(ctx, x, asked)
	default:
		return a.modify(ctx, x, asked)
	}
}

// open answers an INVITE with a new session (7.2.2.1, 7.6.2).
func (a *agent) open(ctx context.Context, x exchange, asked asked) error {
	content, err := url.PathUnescape(x.Recipient.User)
	switch {
	case a.draining.Load():
		return errNoRoom
	case err != nil || content == "":
		return fault.New(fault.UnknownAsset, "the Request-URI must name the content, as in sip:film@HOST")
	case asked.offer == nil:
		return refuse(sip.StatusNotAcceptableHere, "the first INVITE needs an SDP offer, for the UE's address")
	}
	d := newDialog(x.Request, asked.offer.channels)
	if err := d.admit(); err != nil {
		return err
	}
	r := asked.terms
	r.ContentId, r.Ue, r.Mode, r.Secure = content, &commonv1.Ue{Ip: asked.offer.ue.String()}, asked.offer.mode, asked.offer.secure
	r.Service = cmp.Or(r.GetService(), string(a.node.View.Now().Config.ServiceAt(x.Recipient.Host).Name))
	// A CANCEL does not cut this short, or we might never learn what to delete.
	s, err := a.sessions.create(ctx, r, d)
	if err != nil {
		return err
	}
	if err := a.accept(ctx, x, s, false); err != nil || !x.cancelled() {
		return err
	}
	a.abandon(ctx, x, s, a.sessions.close)
	return nil
}

// modify answers a re-INVITE (7.2.2.2, 7.2.2.4). One without SDP gets our offer, and its ACK has the answer.
func (a *agent) modify(ctx context.Context, x exchange, asked asked) error {
	var before, after session
	err := a.inDialog(ctx, x.Request, func(ctx context.Context, s *session) error {
		if _, glare := a.offering.Load(s.GetSessionId()); glare {
			return refuse(sip.StatusRequestPending, "the CDN has a re-INVITE of its own under way")
		}
		change, err := asked.change(s)
		if err != nil {
			return err
		}
		d := *s.dialog
		if d.Target, d.Peer, d.Unacked = x.Contact().Address.String(), peerOf(x.Request), true; asked.offer != nil {
			d.Channels = asked.offer.channels
		}
		if x.CSeq().SeqNo != d.RemoteSeq {
			d.RemoteSeq, d.Version = x.CSeq().SeqNo, d.Version+1
		}
		if err := d.admit(); err != nil {
			return err
		}
		before, after = *s, session{s.Session, &d}
		return a.sessions.save(ctx, &after, change)
	})
	if err != nil {
		return err
	}
	existing := after.GetUrl() == before.GetUrl() && (asked.offer == nil || asked.offer.existing)
	if err := a.accept(ctx, x, &after, existing); err != nil || !x.cancelled() {
		return err
	}
	a.undo(ctx, before)
	return nil
}

// undo takes back the change of a re-INVITE that was cancelled (RFC 3261 §14.1).
func (a *agent) undo(ctx context.Context, before session) {
	var inPlace bool
	err := a.sessions.with(ctx, before.GetSessionId(), func(ctx context.Context, s *session) error {
		s.dialog.Channels, s.dialog.Unacked = before.dialog.Channels, false
		err := a.sessions.save(ctx, s, restoring(before.GetTerms()))
		inPlace = err == nil && s.GetUrl() == before.GetUrl()
		return err
	})
	if !inPlace && fault.Of(err) != fault.UnknownSession {
		a.reinvite(ctx, before.GetSessionId(), "")
	}
}

// accept sends 200 until the ACK comes, and ends the session if none does (RFC 3261 §13.3.1.4).
func (a *agent) accept(ctx context.Context, x exchange, s *session, existing bool) error {
	body, err := a.describe(s, existing)
	if err != nil {
		return err
	}
	ok := x.response(sip.StatusOK, body)
	ok.To().Params.Add("tag", s.GetSessionId())
	ok.AppendHeader(a.contact(x.Transport()))
	acked, forget := a.acks.expect(s.GetSessionId(), x.Request)
	defer forget()
	if a.respond(x, ok); !x.cancelled() && a.repeat(ctx, x, ok, acked) {
		a.node.Log.Warn("no ACK came for an INVITE", "peer", x.Source())
		a.abandon(ctx, x, s, a.sessions.end)
	}
	return nil
}

// abandon ends a session, unless its INVITE has been acknowledged or overtaken on any replica.
func (a *agent) abandon(ctx context.Context, x exchange, s *session, end func(context.Context, *session) error) {
	a.warn("cannot end a session that was not acknowledged", a.sessions.with(ctx, s.GetSessionId(), func(ctx context.Context, s *session) error {
		if !s.dialog.Unacked || s.dialog.RemoteSeq != x.CSeq().SeqNo {
			return nil
		}
		return end(ctx, s)
	}))
}

func (a *agent) describe(s *session, existing bool) ([]byte, error) {
	cdf := a.node.View.Now().Member(role.CDF, s.GetCdf().GetId())
	return s.dialog.describe(place{s.GetUrl(), cdf.GetAddresses()["rtp"], existing})
}

func (a *agent) contact(transport string) sip.Header {
	return sip.NewHeader("Contact", "<sip:"+a.wire.address+";transport="+strings.ToLower(transport)+">")
}

// warn logs a failure that no peer can be told of. It is none that the session is over, or the node stopping.
func (a *agent) warn(what string, err error) {
	if reason := fault.Of(err); err != nil && reason != fault.UnknownSession && reason != fault.Cancelled {
		a.node.Log.Warn(what, "error", err)
	}
}
