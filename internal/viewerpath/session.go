package viewerpath

import (
	"strings"

	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

// SessionURL returns what the viewer of a session opens, on the node at address.
func SessionURL(terms *commonv1.SessionTerms, address, id string) string {
	scheme := "rtsp"
	if terms.GetMode() != commonv1.DeliveryMode_DELIVERY_MODE_STREAMING {
		scheme = "http"
	}
	if terms.GetSecure() {
		scheme += "s"
	}
	return scheme + "://" + address + OfSession(id)
}

// SessionIn returns the session that a path is in, whatever follows the id. It is empty for none.
func SessionIn(path string) string {
	rest, found := strings.CutPrefix(path, session)
	if id, _, _ := strings.Cut(rest, "/"); found {
		return id
	}
	return ""
}
