package download

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/spancast/spancast/internal/testtool"
)

var (
	modified = time.Date(2026, time.March, 1, 12, 0, 0, 0, time.UTC)
	file     = &File{Size: 100, ETag: `"v1"`, Modified: modified}
)

var ranges = map[string]string{
	"bytes=0-0":                     "206 [{0 1}]",
	"Bytes=10-":                     "206 [{10 100}]",
	"bytes=-10":                     "206 [{90 100}]",
	"bytes=-1000":                   "206 [{0 100}]",
	"bytes=90-99999999999999999999": "206 [{90 100}]",
	"bytes=5-9, ,\t0-1,200-":        "206 [{5 10} {0 2}]",
	"bytes=100-":                    "416 []",
	"bytes=-0":                      "416 []",
	"bytes=99999999999999999999-":   "416 []",
	"bytes=9-5":                     "200 [{0 100}]",
	"bytes=+1-5":                    "200 [{0 100}]",
	"bytes=-":                       "200 [{0 100}]",
	"bytes=":                        "200 [{0 100}]",
	"frames=0-1":                    "200 [{0 100}]",
	"bytes=0-,0-":                   "200 [{0 100}]",
	"bytes=" + strings.Repeat("0-0,", maxRanges+1): "200 [{0 100}]",
}

func TestRanges(t *testing.T) {
	for header, want := range ranges {
		if got := fmt.Sprint(plan(http.MethodGet, http.Header{"Range": {header}}, file, nil)); got != want {
			t.Errorf("%q gives %s, want %s", header, got, want)
		}
	}
	if status, _ := plan(http.MethodHead, http.Header{"Range": {"bytes=0-0"}}, file, nil); status != http.StatusOK {
		t.Errorf("a HEAD with a range gives %d", status)
	}
}

func TestConditionsAgreeWithNetHTTP(t *testing.T) {
	tags := []string{`"v1"`, `"v2"`, `W/"v1"`, `"v2", "v1"`, "*"}
	dates := []string{"yesterday", modified.Format(time.ANSIC)}
	for _, shift := range []time.Duration{-time.Second, 0, time.Second} {
		dates = append(dates, modified.Add(shift).Format(http.TimeFormat))
	}
	fields := []struct {
		name   string
		values []string
	}{
		{"If-Match", tags}, {"If-None-Match", tags}, {"If-Modified-Since", dates}, {"If-Unmodified-Since", dates},
		{"If-Range", append(tags[:3:3], dates...)},
		{"Range", []string{"bytes=3-7", "bytes=-5", "bytes=99-", "bytes=100-"}},
	}
	testtool.Property(t, func(t *rapid.T) {
		request, peer := &http.Request{Method: http.MethodGet, Header: http.Header{}}, httptest.NewRecorder()
		for _, field := range fields {
			if rapid.Bool().Draw(t, "has "+field.name) {
				request.Header.Set(field.name, rapid.SampledFrom(field.values).Draw(t, field.name))
			}
		}
		peer.Header().Set("ETag", file.ETag)
		http.ServeContent(peer, request, "", modified, strings.NewReader(strings.Repeat("x", int(file.Size))))
		status, spans := plan(request.Method, request.Header, file, nil)
		if status != peer.Code || status == http.StatusPartialContent && contentRange(spans[0], file.Size) != peer.Header().Get("Content-Range") {
			t.Fatalf("%v gives %d %v, and net/http %d %v", request.Header, status, spans, peer.Code, peer.Header())
		}
	})
}

func TestDatesSayNothingOfAFileThatHasNone(t *testing.T) {
	header := http.Header{"If-Modified-Since": {modified.Format(http.TimeFormat)}}
	if status, _ := plan(http.MethodGet, header, &File{Size: 100, ETag: `"v1"`}, nil); status != http.StatusOK {
		t.Errorf("got %d", status)
	}
}

func FuzzRanges(f *testing.F) {
	for header := range ranges {
		f.Add(header, uint32(100))
	}
	f.Fuzz(func(t *testing.T, header string, lastByte uint32) {
		size, total := int64(lastByte)+1, int64(0)
		_, spans := plan(http.MethodGet, http.Header{"Range": {header}}, &File{Size: size}, nil)
		for _, s := range spans {
			if total += s.End - s.Start; s.Start < 0 || s.Start >= s.End || s.End > size || total > size || len(spans) > maxRanges {
				t.Fatalf("%q of %d bytes gives %v", header, size, spans)
			}
		}
	})
}
