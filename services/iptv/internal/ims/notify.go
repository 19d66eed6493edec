package ims

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/spancast/spancast/internal/fault"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

const (
	// maxTries is how often a BYE or a re-INVITE is tried, where another try may help.
	maxTries = 5
	// maxBackOff is that of the side that did not choose the Call-ID (RFC 3261 §14.1).
	maxBackOff = 2 * time.Second
)

// duty returns what an event asks of us towards a peer, or nil.
func (a *agent) duty(e *commonv1.Event) func(context.Context) {
	d := decodeDialog(e.GetPlatformData())
	switch {
	case d == nil || d.Closed:
		return nil
	case e.GetKind() == commonv1.EventKind_EVENT_KIND_SESSION_ENDED:
		return func(ctx context.Context) { a.hangUp(ctx, e, d) }
	case e.GetKind() == commonv1.EventKind_EVENT_KIND_MODIFICATION_REQUESTED:
		return func(ctx context.Context) { a.reinvite(ctx, e.GetSessionId(), e.GetCdf().GetId()) }
	}
	return nil
}

// persist calls try until it asks for no other, or has had its turns.
func persist(ctx context.Context, try func() (again bool, err error)) error {
	for turn := 1; ; turn++ {
		if again, err := try(); !again || turn == maxTries || !pause(ctx, rand.N(maxBackOff)) {
			return err
		}
	}
}

// mayPass reports whether the outcome of a request may be another in a moment.
func mayPass(r *sip.Response, err error) bool {
	if err != nil {
		return !errors.Is(err, sip.ErrTransactionTimeout) && !errors.Is(err, context.DeadlineExceeded)
	}
	return r.StatusCode == sip.StatusRequestPending || r.StatusCode == sip.StatusInternalServerError || r.StatusCode == sip.StatusServiceUnavailable
}

// hangUp tells the peer that the CDN has ended a session (7.7.3.1, 7.7.3.2).
func (a *agent) hangUp(ctx context.Context, e *commonv1.Event, d *dialog) {
	a.acks.release(e.GetSessionId())
	a.warn("cannot tell a peer that its session has ended", persist(ctx, func() (bool, error) {
		d.LocalSeq++
		bye, err := a.request(sip.BYE, e.GetSessionId(), d)
		if err != nil {
			return false, err
		}
		bye.AppendHeader(sip.NewHeader("Reason", fmt.Sprintf("SIP;text=%q", printable(e.GetReason())))) // RFC 3326
		response, _, err := a.send(ctx, bye)
		return mayPass(response, err), err
	}))
}

// reinvite moves a session off a CDF, and offers the peer its URL (7.2.2.3). A session that
// cannot move stays as it is. One whose peer will not follow is of no more use, and is ended.
func (a *agent) reinvite(ctx context.Context, id, leave string) {
	defer a.offering.Delete(id)
	var stranded func(context.Context, *session) error
	err := persist(ctx, func() (bool, error) {
		var moved *session
		if err := a.sessions.with(ctx, id, func(ctx context.Context, s *session) error {
			s.dialog.LocalSeq++
			s.dialog.Version++
			err := a.sessions.save(ctx, s, &commonv1.SessionChange{LeaveCdf: leave})
			if moved = s; err == nil {
				a.offering.Store(id, true)
			}
			return err
		}); err != nil {
			return fault.Of(err) == fault.Unavailable, err
		}
		stranded = a.sessions.end
		response, err := a.offer(ctx, moved)
		switch {
		case err != nil:
			return mayPass(nil, err), err
		case response.IsSuccess():
			stranded = nil
			return a.takeAnswer(ctx, id, response)
		case response.StatusCode == sip.StatusCallTransactionDoesNotExists:
			stranded = a.sessions.close
		}
		return mayPass(response, nil), fmt.Errorf("the peer answered the re-INVITE with %d", response.StatusCode)
	})
	a.warn("cannot move a session", err)
	if stranded != nil && ctx.Err() == nil {
		a.warn("cannot end a session that its peer did not follow", a.sessions.with(ctx, id, stranded))
	}
}

// offer sends a re-INVITE, and acknowledges its final response.
func (a *agent) offer(ctx context.Context, s *session) (*sip.Response, error) {
	body, err := a.describe(s, false)
	if err != nil {
		return nil, err
	}
	invite, err := a.request(sip.INVITE, s.GetSessionId(), s.dialog)
	if err != nil {
		return nil, err
	}
	invite.AppendHeader(a.contact(invite.Transport()))
	invite.AppendHeader(sip.NewHeader("Content-Type", sdpType))
	invite.SetBody(body)
	response, tx, err := a.send(ctx, invite)
	a.offering.Delete(s.GetSessionId()) // before the ACK, after which the peer may offer
	if err == nil && response.IsSuccess() {
		s.dialog.retarget(response)
		a.warn("cannot send an ACK", a.acknowledge(tx, s.GetSessionId(), s.dialog))
	}
	return response, err
}

func (a *agent) takeAnswer(ctx context.Context, id string, ok *sip.Response) (movedAgain bool, err error) {
	err = a.sessions.with(ctx, id, func(ctx context.Context, s *session) (err error) {
		s.dialog.retarget(ok)
		movedAgain, err = a.settle(ctx, s, ok.Body())
		return err
	})
	return movedAgain, err
}

// retarget takes the Contact of a 2xx (RFC 3261 §12.2.1.2), if it can be kept.
func (d *dialog) retarget(ok *sip.Response) {
	if contact := ok.Contact(); contact != nil {
		next := *d
		if next.Target = contact.Address.String(); next.admit() == nil {
			*d = next
		}
	}
}
