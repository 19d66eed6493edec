package ims

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/emiago/sipgo/sip"

	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

// acks is the INVITEs that this replica has accepted, and that await their ACK.
type acks struct {
	mu        sync.Mutex
	bySession map[string][]*expected
}

type expected struct {
	callID string
	seq    uint32
	arrive context.CancelFunc
}

func (t *acks) expect(id string, invite *sip.Request) (acked <-chan struct{}, forget func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	arrival, arrive := context.WithCancel(context.Background())
	e := &expected{invite.CallID().Value(), invite.CSeq().SeqNo, arrive}
	if t.bySession == nil {
		t.bySession = map[string][]*expected{}
	}
	t.bySession[id] = append(t.bySession[id], e)
	return arrival.Done(), func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		if t.bySession[id] = slices.DeleteFunc(t.bySession[id], func(other *expected) bool { return other == e }); len(t.bySession[id]) == 0 {
			delete(t.bySession, id)
		}
	}
}

// signal ends the wait for an ACK, and for those of the dialog's earlier INVITEs.
func (t *acks) signal(ack *sip.Request) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, e := range t.bySession[tagOf(ack.To().Params)] {
		if e.callID == ack.CallID().Value() && e.seq <= ack.CSeq().SeqNo {
			e.arrive()
		}
	}
}

// release ends the waits of a session that is over.
func (t *acks) release(id string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, e := range t.bySession[id] {
		e.arrive()
	}
}

// repeat sends ok again until its ACK comes, over TCP too, since a later hop may be UDP. It
// reports whether the time ran out.
func (a *agent) repeat(ctx context.Context, x exchange, ok *sip.Response, acked <-chan struct{}) (unanswered bool) {
	giveUp := time.After(a.cfg.AckTimeout)
	for wait := sip.T1; ; wait = min(2*wait, sip.T2) {
		select {
		case <-time.After(wait):
			_ = x.tx.Respond(ok)
		case ack := <-x.tx.Acks(): // some peers give it the INVITE's branch
			if check(ack) == nil {
				a.confirm(ctx, ack)
				return false
			}
		case <-acked:
			return false
		case <-ctx.Done(): // the ACK may go to another replica, or to the next run
			return false
		case <-giveUp:
			return true
		}
	}
}

// confirm notes an ACK in its dialog, where the replica that awaits it will look before it gives up.
func (a *agent) confirm(ctx context.Context, ack *sip.Request) {
	var moved bool
	id := tagOf(ack.To().Params)
	a.warn("cannot note an ACK", a.sessions.with(ctx, id, func(ctx context.Context, s *session) (err error) {
		d := s.dialog
		if !d.owns(ack) || !d.Unacked || d.RemoteSeq != ack.CSeq().SeqNo {
			return nil
		}
		d.Unacked, d.Peer = false, peerOf(ack)
		moved, err = a.settle(ctx, s, ack.Body())
		return err
	}))
	if moved {
		a.reinvite(ctx, id, "")
	}
}

// settle stores a dialog, with the UE's answer to our offer if there is one. An answer cannot be
// refused, so one without a control channel ends the session (RFC 3261 §13.2.2.4). Any change
// moves a session whose CDF is stopping or hangs, and the peer must then be told.
func (a *agent) settle(ctx context.Context, s *session, answer []byte) (moved bool, err error) {
	change, cdf := &commonv1.SessionChange{}, s.GetCdf().GetId()
	if len(answer) > 0 {
		answered, err := parseDescription(answer)
		if err != nil {
			a.warn("a peer's SDP answer ends its session", err)
			return false, a.sessions.end(ctx, s)
		}
		change.Ue = &commonv1.Ue{Ip: answered.ue.String()}
	}
	err = a.sessions.save(ctx, s, change)
	return s.GetCdf().GetId() != cdf, err
}
