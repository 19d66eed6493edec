// Package viewerpath reads and writes the paths that viewers ask for. Routers and CDFs share it,
// for HTTP and RTSP alike.
package viewerpath

import (
	"net"
	"net/url"
	"strings"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/fault"
)

const (
	vod     = "/vod/"
	session = "/session/"
	// forward carries a service's host through a redirect to an address.
	forward = "/ipfwd/"
)

var errNoPath = fault.New(fault.UnknownAsset, "nothing is here; assets are at %sID", vod)

// Target is what a path names: a session, or else an asset of a service.
type Target struct {
	Session string
	Service *config.Service
	Asset   asset.Key
}

// Resolve matches a request to its service, and admits it if that service is open. A session's
// id is left for its CDF to check. host may have a port, and path is still escaped.
func Resolve(live *config.Live, host, path string) (Target, error) {
	path = strings.TrimSuffix(path, "/")
	if id, ok := strings.CutPrefix(path, session); ok && id != "" {
		return Target{Session: id}, nil
	}
	if rest, ok := strings.CutPrefix(path, forward); ok {
		host, _, _ = strings.Cut(rest, "/")
		path = rest[len(host):]
	}
	escaped, ok := strings.CutPrefix(path, vod)
	id, err := url.PathUnescape(escaped)
	if !ok || err != nil || !asset.ValidID(id) {
		return Target{}, errNoPath
	}
	if name, _, err := net.SplitHostPort(host); err == nil {
		host = name
	}
	service := live.ServiceAt(host)
	if service.Access.Mode != config.Open {
		return Target{}, fault.New(fault.Forbidden, "the service %q is for sessions only; ask for one over Cu or Ct", service.Name)
	}
	return Target{Service: service, Asset: asset.Key{Service: string(service.Name), ID: id}}, nil
}

// Path returns a path that names t's session or asset on any CDF, whatever the Host.
func (t Target) Path() string { return t.under(vod) }

func (t Target) under(route string) string {
	if t.Session != "" {
		return OfSession(t.Session)
	}
	if t.Asset.Service == asset.DefaultService {
		return route + t.Asset.ID
	}
	return forward + string(t.Service.Hosts[0]) + route + t.Asset.ID
}

// OfSession returns the path of a session.
func OfSession(id string) string { return session + id }

// ForLog returns path without the secret of a session, wherever in the path that may be. What
// follows the secret is kept only if it names a packaged file, since anything else may repeat it.
func ForLog(path string) string {
	before, _, found := strings.Cut(path, session)
	if !found {
		return path
	}
	switch file, ok := ParsePackaged(path); {
	case !ok || file.Check() != nil:
		return before + session + "-"
	case file.route == session:
		return session + "-/" + file.tail
	}
	return path // an asset or a rendition that is called "session"
}
