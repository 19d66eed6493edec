package fault

import "google.golang.org/grpc/codes"

// SIPStatus returns the status that answers a SIP request refused for r (RFC 3261 §21).
func (r Reason) SIPStatus() int {
	switch r {
	case UnknownSession:
		return 481
	case Full, InUse:
		// A 503 would have the peer shun this node for all content (§21.5.4).
		return 486
	}
	switch table[r].grpc {
	case codes.InvalidArgument:
		return 400
	case codes.Unauthenticated, codes.PermissionDenied: // a 401 would need a challenge
		return 403
	case codes.NotFound:
		return 404
	case codes.Canceled:
		return 487
	case codes.FailedPrecondition:
		return 488
	case codes.ResourceExhausted, codes.Unavailable:
		return 503
	default:
		return 500
	}
}
