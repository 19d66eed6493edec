// Package fault names why a request failed, and is the one place that turns a reason into a gRPC,
// HTTP or RTSP status. A reason survives a gRPC hop as a google.rpc.ErrorInfo detail.
package fault

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// Domain is the ErrorInfo domain of every Reason.
const Domain = "spancast"

// Reason is a cause that callers may match. The values are part of the API.
type Reason string

// The reasons.
const (
	BadField       Reason = "BAD_FIELD"
	NoToken        Reason = "NO_TOKEN"
	Forbidden      Reason = "FORBIDDEN"
	UnknownAsset   Reason = "UNKNOWN_ASSET"
	UnknownService Reason = "UNKNOWN_SERVICE"
	UnknownSession Reason = "UNKNOWN_SESSION"
	UnknownNode    Reason = "UNKNOWN_NODE"
	UnknownJob     Reason = "UNKNOWN_JOB"
	NotStreamable  Reason = "NOT_STREAMABLE"
	InUse          Reason = "IN_USE"
	Busy           Reason = "BUSY"
	Full           Reason = "FULL"
	NoSpace        Reason = "NO_SPACE"
	Unavailable    Reason = "UNAVAILABLE"
	Cancelled      Reason = "CANCELLED"
	Internal       Reason = "INTERNAL"
)

// The RTSP statuses that HTTP lacks (RFC 2326 §7.1.1).
const (
	rtspNotEnoughBandwidth = 453
	// clientClosed is nginx's log status for a client that left. It is never seen by a client.
	clientClosed = 499
)

type statuses struct {
	grpc       codes.Code
	http, rtsp int
}

var table = map[Reason]statuses{
	BadField:       {codes.InvalidArgument, http.StatusBadRequest, http.StatusBadRequest},
	NoToken:        {codes.Unauthenticated, http.StatusUnauthorized, http.StatusUnauthorized},
	Forbidden:      {codes.PermissionDenied, http.StatusForbidden, http.StatusForbidden},
	UnknownAsset:   {codes.NotFound, http.StatusNotFound, http.StatusNotFound},
	UnknownService: {codes.NotFound, http.StatusNotFound, http.StatusNotFound},
	UnknownSession: {codes.NotFound, http.StatusNotFound, http.StatusNotFound},
	UnknownNode:    {codes.NotFound, http.StatusNotFound, http.StatusNotFound},
	UnknownJob:     {codes.NotFound, http.StatusNotFound, http.StatusNotFound},
	NotStreamable:  {codes.FailedPrecondition, http.StatusBadRequest, http.StatusUnsupportedMediaType},
	InUse:          {codes.FailedPrecondition, http.StatusBadRequest, http.StatusBadRequest},
	Busy:           {codes.ResourceExhausted, http.StatusTooManyRequests, http.StatusServiceUnavailable},
	Full:           {codes.Unavailable, http.StatusServiceUnavailable, rtspNotEnoughBandwidth},
	NoSpace:        {codes.Unavailable, http.StatusServiceUnavailable, http.StatusServiceUnavailable},
	Unavailable:    {codes.Unavailable, http.StatusServiceUnavailable, http.StatusServiceUnavailable},
	Cancelled:      {codes.Canceled, clientClosed, http.StatusServiceUnavailable},
	Internal:       {codes.Internal, http.StatusInternalServerError, http.StatusInternalServerError},
}

// HTTPStatus returns the status that answers an HTTP request refused for r.
func (r Reason) HTTPStatus() int { return table[r].http }

// RTSPStatus returns the status that answers an RTSP request refused for r.
func (r Reason) RTSPStatus() int { return table[r].rtsp }

// TryAnother reports whether another node may succeed where one failed for r.
func (r Reason) TryAnother() bool { return table[r].grpc == codes.Unavailable }

type reasoned struct {
	reason Reason
	error
}

func (e *reasoned) Unwrap() error { return e.error }

// New returns an error for reason, formatted as by fmt.Errorf.
func New(reason Reason, format string, args ...any) error {
	return &reasoned{reason, fmt.Errorf(format, args...)}
}

type unanswered struct{ error }

func (e unanswered) Unwrap() error { return e.error }

// NoAnswer marks the error of a call that failed with no word from the node that was called.
func NoAnswer(err error) error { return unanswered{err} }

// Unanswered reports whether err is such an error. The call may then have taken effect.
func Unanswered(err error) bool {
	_, ok := errors.AsType[unanswered](err)
	return ok
}

// Of returns the reason of an error made here or in another role, however it was wrapped.
// It is empty for nil.
func Of(err error) Reason {
	if err == nil {
		return ""
	}
	if e, ok := errors.AsType[*reasoned](err); ok {
		return e.reason
	}
	if errors.Is(err, context.Canceled) {
		return Cancelled
	}
	if errors.Is(err, context.DeadlineExceeded) {
		return Unavailable
	}
	if s, ok := status.FromError(err); ok {
		return ofStatus(s)
	}
	return Internal
}

func ofStatus(s *status.Status) Reason {
	for _, detail := range s.Details() {
		if info, ok := detail.(*errdetails.ErrorInfo); ok && info.GetDomain() == Domain {
			if _, known := table[Reason(info.GetReason())]; known {
				return Reason(info.GetReason())
			}
		}
	}
	switch s.Code() {
	case codes.Canceled:
		return Cancelled
	case codes.Unavailable, codes.DeadlineExceeded:
		return Unavailable
	case codes.InvalidArgument, codes.ResourceExhausted: // gRPC's word for an oversized message
		return BadField
	default:
		return Internal
	}
}

// ToGRPC returns err as a role answers it.
func ToGRPC(err error) error {
	if err == nil {
		return nil
	}
	reason := Of(err)
	s := status.New(table[reason].grpc, err.Error())
	if detailed, err := s.WithDetails(&errdetails.ErrorInfo{Domain: Domain, Reason: string(reason)}); err == nil {
		s = detailed
	}
	return s.Err()
}

// FromGRPC undoes ToGRPC, so that a message passes through several roles without gathering
// gRPC's prefixes. Errors that are not gRPC statuses, io.EOF among them, pass unchanged.
func FromGRPC(err error) error {
	s, ok := status.FromError(err)
	if err == nil || !ok {
		return err
	}
	return &reasoned{ofStatus(s), errors.New(s.Message())}
}

// ForViewer returns what a viewer may be told of err. The CDN's own troubles can name its
// addresses and paths, so those are left for the log.
func ForViewer(err error) string {
	switch Of(err) {
	case Internal:
		return "the server failed"
	case Unavailable, NoSpace, Cancelled:
		return "the content cannot be reached just now; try again"
	default:
		return err.Error()
	}
}
