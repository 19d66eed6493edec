package streamer

import (
	"net/url"
	"strconv"
	"strings"

	"github.com/bluenviron/gortsplib/v5/pkg/base"

	"github.com/spancast/spancast/internal/media/rtpfilm"
)

// target is what a request's URL names.
type target struct {
	// host has no port, and path is the presentation's, still escaped.
	host, path string
	stream     int
	hasStream  bool
}

// targetOf also finds a track behind the query, where clients that ignore Content-Base put it.
func targetOf(u *base.URL) target {
	if u == nil {
		return target{}
	}
	t := target{host: u.Hostname()}
	t.path, t.stream, t.hasStream = cutStream((*url.URL)(u).EscapedPath())
	if !t.hasStream {
		_, t.stream, t.hasStream = cutStream(u.RawQuery)
	}
	return t
}

// presentationOf returns the URL of a track's presentation.
func presentationOf(u *base.URL) *base.URL {
	path, _, _ := cutStream(u.Path)
	return &base.URL{Scheme: u.Scheme, Host: u.Host, Path: path}
}

func cutStream(text string) (rest string, stream int, found bool) {
	text = strings.TrimRight(text, "/")
	rest, number, _ := strings.Cut(text, "/"+rtpfilm.ControlPrefix)
	id, err := strconv.ParseUint(number, 10, 16)
	if err != nil {
		return text, 0, false
	}
	return strings.TrimRight(rest, "/"), int(id), true
}
