package ims

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/emiago/sipgo/sip"

	"github.com/spancast/spancast/internal/fault"
)

const (
	allowedMethods = "INVITE, ACK, CANCEL, BYE, OPTIONS"
	maxWarning     = 400
)

var phrases = map[int]string{
	200: "OK", 400: "Bad Request", 403: "Forbidden", 404: "Not Found", 405: "Method Not Allowed", 415: "Unsupported Media Type",
	416: "Unsupported URI Scheme", 420: "Bad Extension", 481: "Call/Transaction Does Not Exist", 486: "Busy Here",
	487: "Request Terminated", 488: "Not Acceptable Here", 491: "Request Pending", 500: "Server Internal Error",
	503: "Service Unavailable", 505: "Version Not Supported", 513: "Message Too Large",
}

// refusal is a BAD_FIELD for which SIP has a status of its own.
type refusal struct {
	status int
	error
}

func (r *refusal) Unwrap() error { return r.error }

func refuse(status int, format string, args ...any) error {
	return &refusal{status, fault.New(fault.BadField, format, args...)}
}

// exchange is a request and its transaction.
type exchange struct {
	*sip.Request
	tx *sip.ServerTx
}

func (x exchange) sessionID() string { return tagOf(x.To().Params) }

func (x exchange) response(status int, body []byte) *sip.Response {
	r := sip.NewResponseFromRequest(x.Request, status, phrases[status], body)
	if body != nil {
		r.AppendHeader(sip.NewHeader("Content-Type", sdpType))
	}
	switch {
	case status == sip.StatusMethodNotAllowed, status == sip.StatusUnsupportedMediaType, status == sip.StatusOK && x.Method != sip.BYE:
		r.AppendHeader(sip.NewHeader("Allow", allowedMethods))
		r.AppendHeader(sip.NewHeader("Accept", sdpType))
	case status == sip.StatusBadExtension:
		for _, h := range x.GetHeaders("Require") {
			r.AppendHeader(sip.NewHeader("Unsupported", printable(h.Value())))
		}
	case status == sip.StatusServiceUnavailable:
		r.AppendHeader(sip.NewHeader("Retry-After", "1"))
	}
	return r
}

func (x exchange) cancelled() bool { return errors.Is(x.tx.Err(), sip.ErrTransactionCanceled) }

// respond sends a final response, unless the library has answered a CANCEL with 487. It would
// then retransmit r in place of that.
func (a *agent) respond(x exchange, r *sip.Response) {
	if !x.cancelled() {
		_ = x.tx.Respond(r) // the peer takes one that cannot be sent as one that was lost
	}
	method, status := "other", r.StatusCode
	if handlers[x.Method] != nil {
		method = string(x.Method)
	}
	if x.cancelled() {
		status = sip.StatusRequestTerminated
	}
	a.answered.WithLabelValues(method, strconv.Itoa(status)).Inc()
}

// reject says why in a Warning, which may reach the UE.
func (a *agent) reject(x exchange, err error) {
	status := fault.Of(err).SIPStatus()
	if own, ok := errors.AsType[*refusal](err); ok {
		status = own.status
	}
	text := fault.ForViewer(err)
	if text != err.Error() {
		a.node.Log.Warn("cannot serve a SIP request", "method", x.Method, "peer", x.Source(), "error", err)
	}
	r := x.response(status, nil)
	r.AppendHeader(sip.NewHeader("Warning", fmt.Sprintf("399 spancast %q", string(fault.Of(err))+": "+printable(text))))
	a.respond(x, r)
}

func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if r < ' ' || r > '~' {
			return ' '
		}
		return r
	}, text[:min(len(text), maxWarning)])
}
