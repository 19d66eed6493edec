package ims

import (
	"context"
	"strings"

	"github.com/emiago/sipgo/sip"

	"github.com/spancast/spancast/internal/fault"
)

var errNoRoom = fault.New(fault.Busy, "this node is shutting down, or has too many requests in hand")

// A handler answers, or else returns why it refuses.
var handlers map[sip.RequestMethod]func(*agent, context.Context, exchange) error

func init() {
	handlers = map[sip.RequestMethod]func(*agent, context.Context, exchange) error{
		sip.INVITE: (*agent).invite, sip.BYE: (*agent).bye, sip.OPTIONS: (*agent).options, sip.CANCEL: (*agent).strayCancel,
	}
}

// take gets each request that is no retransmission.
func (a *agent) take(r *sip.Request, tx *sip.ServerTx) {
	x := exchange{r, tx}
	err := check(r)
	if r.IsAck() {
		tx.Terminate() // an ACK has no answer that would end it
		// One that finds no place is as good as lost, and the peer sends it again.
		if err == nil && x.sessionID() != "" {
			a.acks.signal(r)
			a.requests.try(func(ctx context.Context) { a.confirm(ctx, r) })
		}
		return
	}
	if err == nil && !a.requests.try(func(ctx context.Context) {
		if err := handlers[r.Method](a, ctx, x); err != nil {
			a.reject(x, err)
		}
	}) {
		err = errNoRoom
	}
	if err != nil {
		a.reject(x, err)
	}
}

// check follows RFC 3261 §8.2. The library has seen to Via and CSeq.
func check(r *sip.Request) error {
	switch {
	case !strings.EqualFold(r.SipVersion, "SIP/2.0"):
		return refuse(sip.StatusVersionNotSupported, "only SIP/2.0 is spoken here")
	case r.From() == nil || r.To() == nil || r.CallID() == nil || tagOf(r.From().Params) == "":
		return fault.New(fault.BadField, "a request needs To, Call-ID, and From with a tag")
	case r.CSeq().MethodName != r.Method:
		return fault.New(fault.BadField, "CSeq must name the request's method")
	case r.IsAck(), r.IsCancel():
		return nil
	case handlers[r.Method] == nil:
		return refuse(sip.StatusMethodNotAllowed, "the methods are %s", allowedMethods)
	case r.Recipient.Scheme != "sip":
		return refuse(416, "the Request-URI must be a sip: URI")
	case r.GetHeader("Require") != nil:
		return refuse(sip.StatusBadExtension, "no extension is supported")
	}
	return nil
}

// inDialog lets act work on the session that a request's To tag names (RFC 3261 §12.2.2).
func (a *agent) inDialog(ctx context.Context, r *sip.Request, act func(context.Context, *session) error) error {
	return a.sessions.with(ctx, tagOf(r.To().Params), func(ctx context.Context, s *session) error {
		switch {
		// A BYE whose deletion failed may come again.
		case !s.dialog.owns(r), s.dialog.Closed && r.Method != sip.BYE:
			return errNoDialog
		// The same number is a retransmission that another replica, or an earlier run, has had.
		case r.CSeq().SeqNo < s.dialog.RemoteSeq:
			return refuse(sip.StatusInternalServerError, "CSeq is lower than that of an earlier request")
		}
		return act(ctx, s)
	})
}

// bye ends a session (7.7.3.3, 7.7.3.4).
func (a *agent) bye(ctx context.Context, x exchange) error {
	if err := a.inDialog(ctx, x.Request, a.sessions.close); err != nil {
		return err
	}
	a.acks.release(x.sessionID())
	a.respond(x, x.response(sip.StatusOK, nil))
	return nil
}

// options tells whether the node takes INVITEs or, in a dialog, whether the session lives.
func (a *agent) options(ctx context.Context, x exchange) error {
	if x.sessionID() != "" {
		if err := a.inDialog(ctx, x.Request, func(context.Context, *session) error { return nil }); err != nil {
			return err
		}
	} else if a.draining.Load() {
		return errNoRoom
	}
	a.respond(x, x.response(sip.StatusOK, nil))
	return nil
}

// strayCancel gets only a CANCEL that the library could not match.
func (*agent) strayCancel(context.Context, exchange) error {
	return refuse(sip.StatusCallTransactionDoesNotExists, "no such INVITE is under way")
}
