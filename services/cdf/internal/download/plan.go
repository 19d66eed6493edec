// Package download answers HTTP requests for a stored file (Xd'): ranges, HEAD and conditions.
package download

import (
	"net/http"
	"strings"
	"time"

	"github.com/spancast/spancast/internal/httpedge"
)

// File is the representation that is asked for.
type File struct {
	Size              int64
	ContentType, ETag string
	// LastModified is the HTTP form of Modified. Both are zero for a file that has no date.
	LastModified string
	Modified     time.Time
}

// plan decides the status and the bytes of the answer, in the order of RFC 9110 §13.2.2.
func plan(method string, h httpedge.Header, f *File, into []Span) (status int, spans []Span) {
	if tags := h.Get("If-Match"); tags != "" {
		if !matches(tags, f.ETag, false) {
			return http.StatusPreconditionFailed, nil
		}
	} else if date, ok := f.parseDate(h.Get("If-Unmodified-Since")); ok && f.Modified.After(date) {
		return http.StatusPreconditionFailed, nil
	}
	if tags := h.Get("If-None-Match"); tags != "" {
		if matches(tags, f.ETag, true) {
			return http.StatusNotModified, nil
		}
	} else if date, ok := f.parseDate(h.Get("If-Modified-Since")); ok && !f.Modified.After(date) {
		return http.StatusNotModified, nil
	}
	// Range is defined for GET alone (§14.2).
	if header := h.Get("Range"); header != "" && method == http.MethodGet && stillCurrent(h.Get("If-Range"), f) {
		switch spans, ok := parseRanges(header, f.Size, into); {
		case ok && len(spans) == 0:
			return http.StatusRequestedRangeNotSatisfiable, nil
		case ok:
			return http.StatusPartialContent, spans
		}
	}
	return http.StatusOK, append(into, Span{0, f.Size})
}

// matches looks for etag in a list. Splitting at commas is safe, since our tags hold none.
func matches(list, etag string, weakly bool) bool {
	for tag := range strings.SplitSeq(list, ",") {
		if tag = strings.Trim(tag, " \t"); weakly {
			tag = strings.TrimPrefix(tag, "W/")
		}
		if tag == etag || tag == "*" {
			return true
		}
	}
	return false
}

func stillCurrent(ifRange string, f *File) bool {
	if ifRange == "" || ifRange == f.ETag {
		return true
	}
	date, ok := f.parseDate(ifRange)
	return ok && date.Equal(f.Modified)
}

// parseDate finds no date to compare with a file that has none (§13.1.3).
func (f *File) parseDate(value string) (time.Time, bool) {
	if value == "" || f.Modified.IsZero() {
		return time.Time{}, false
	}
	date, err := http.ParseTime(value)
	return date, err == nil
}
