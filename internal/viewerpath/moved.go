package viewerpath

import (
	"strings"
)

// Moved is the cause of a refusal, or of a stream's end, when the session has gone to another CDF.
type Moved struct {
	// URL is the session's now. It is empty where only the IPTV platform is to give that out.
	URL string
	// SameDelivery says that nothing else has changed, so the new CDF carries on what it can.
	SameDelivery bool
}

func (*Moved) Error() string { return "the session has moved to another CDF" }

// Address returns the HOST:PORT in the URL, if there is one.
func (m *Moved) Address() string { return AddressIn(m.URL) }

// AddressIn returns the HOST:PORT in a session's URL.
func AddressIn(sessionURL string) string {
	_, rest, _ := strings.Cut(sessionURL, "://")
	address, _, _ := strings.Cut(rest, "/")
	return address
}
