package ims

import (
	"context"
	"fmt"
	"strconv"

	"github.com/emiago/sipgo/sip"
)

// request returns one that is inside a dialog (RFC 3261 §12.2.1.1), and that goes to a peer.
func (a *agent) request(method sip.RequestMethod, id string, d *dialog) (*sip.Request, error) {
	var target, first sip.Uri
	if err := sip.ParseUri(d.Target, &target); err != nil {
		return nil, fmt.Errorf("read the peer's Contact: %w", err)
	}
	route := d.Route
	if len(route) == 0 {
		first = target
	} else if err := sip.ParseUri(route[0], &first); err != nil {
		return nil, fmt.Errorf("read the peer's Record-Route: %w", err)
	} else if !first.UriParams.Has("lr") { // a strict router
		target, route = first, append(route[1:len(route):len(route)], d.Target)
	}
	target.Headers = nil
	transport, to := d.nextHop(first, a.cfg.Peers)
	if transport == tcp && to.Addr() == d.Peer.Source.Addr() && a.wire.connected(d.Peer.Source) {
		to = d.Peer.Source
	}

	r := sip.NewRequest(method, target)
	add := func(name, format string, args ...any) {
		r.AppendHeader(sip.NewHeader(name, fmt.Sprintf(format, args...)))
	}
	add("Via", "SIP/2.0/%s %s;branch=%s;rport", transport, a.wire.address, sip.GenerateBranch())
	for _, hop := range route {
		add("Route", "<%s>", hop)
	}
	add("Max-Forwards", "70")
	add("From", "<%s>;tag=%s", d.Local, id)
	add("To", "<%s>;tag=%s", d.Remote, d.RemoteTag)
	add("Call-ID", "%s", d.CallID)
	r.AppendHeader(&sip.CSeqHeader{SeqNo: d.LocalSeq, MethodName: method})
	r.SetBody(nil)
	r.SetTransport(transport)
	r.SetDestination(to.String())
	if transport == udp {
		r.Laddr = a.wire.local()
	}
	return r, nil
}

// send returns the final response to r. The transaction lives on by its timers, for retransmissions.
func (a *agent) send(ctx context.Context, r *sip.Request) (final *sip.Response, tx *sip.ClientTx, err error) {
	defer func() {
		status := 0
		if final != nil {
			status = final.StatusCode
		}
		a.sent.WithLabelValues(string(r.Method), strconv.Itoa(status)).Inc()
	}()
	// A provisional response stops the library's own timer.
	ctx, cancel := context.WithTimeout(ctx, sip.Timer_B)
	defer cancel()
	if tx, err = a.wire.transactions.Request(ctx, r); err != nil {
		return nil, nil, fmt.Errorf("send %s to %s: %w", r.Method, r.Destination(), err)
	}
	for {
		select {
		case response := <-tx.Responses():
			if !response.IsProvisional() {
				return response, tx, nil
			}
		case <-tx.Done():
			return nil, nil, fmt.Errorf("%s did not answer %s: %w", r.Destination(), r.Method, tx.Err())
		case <-ctx.Done():
			tx.Terminate()
			return nil, nil, fmt.Errorf("%s did not answer %s: %w", r.Destination(), r.Method, ctx.Err())
		}
	}
}

// acknowledge sends the ACK for a 2xx, and again whenever that is repeated (RFC 3261 §13.2.2.4).
func (a *agent) acknowledge(tx *sip.ClientTx, id string, d *dialog) error {
	ack, err := a.request(sip.ACK, id, d)
	if err != nil {
		return err
	}
	original := ack.Clone() // sending writes to a request
	tx.OnRetransmission(func(*sip.Response) { _ = a.wire.transports.WriteMsg(original.Clone()) })
	return a.wire.transports.WriteMsg(ack)
}
