package rtsp

import (
	"bufio"
	"errors"
	"reflect"
	"strings"
	"testing"

	"github.com/bluenviron/gortsplib/v5/pkg/base"
	"pgregory.net/rapid"

	"github.com/spancast/spancast/internal/testtool"
)

const options = "OPTIONS * RTSP/1.0\r\nCSeq: 7\r\n"

var requests = map[string]base.StatusCode{
	options + "\r\n":                                                200,
	"OPTIONS * RTSP/1.0\r\ncseq: 7 \r\n\r\n":                        200,
	"OPTIONS  rtsp://host/a  RTSP/1.0\nCSeq:\t7\n\n":                200,
	options + "Transport: a;\r\n\tb\r\nEmpty:\r\n\r\n":              200,
	options + "content-length: 2 \r\n\r\nab":                        200,
	"OPTIONS * RTSP/1.0\r\n\r\n":                                    400,
	"OPTIONS * RTSP/1.0\r\nCSeq: seven\r\n\r\n":                     400,
	"OPTIONS http://host/ RTSP/1.0\r\nCSeq: 7\r\n\r\n":              400,
	"GET / HTTP/1.1\r\n":                                            400,
	"\x16\x03\x01":                                                  400,
	options + "No colon\r\n\r\n":                                    400,
	options + "A: b\rC: d\r\n\r\n":                                  400,
	options + "Content-Length: -1\r\n\r\n":                          400,
	options + "Content-Length: 1\r\nContent-Length: 2\r\n\r\n":      400,
	options + strings.Repeat("A: b\r\n", MaxHeaderBytes/6) + "\r\n": 400,
	options + "Content-Length: 16385\r\n\r\n":                       413,
	options + "Content-Length: 99999999999999999999999999\r\n\r\n":  413,
	"OPTIONS * RTSP/2.0\r\nCSeq: 7\r\n\r\n":                         505,
}

func parse(text string) (*base.Request, error) {
	return readRequest(bufio.NewReaderSize(strings.NewReader(text), readBuffer))
}

func TestRequestsThatGortsplibWritesAreReadAsTheyWere(t *testing.T) {
	testtool.Property(t, func(t *rapid.T) {
		u, _ := base.ParseURL("rtsp://host:554/" + rapid.StringMatching(`[a-z/=]{0,20}(\?[a-z=&]+)?`).Draw(t, "path"))
		want := base.Request{Method: base.SetParameter, URL: u, Header: base.Header{"CSeq": {"1"}}}
		for _, name := range []string{"RTP-Info", "Session", "User-Agent"} {
			want.Header[name] = rapid.SliceOfN(rapid.StringMatching(`[!-~]([ -~]{0,40}[!-~])?`), 1, 3).Draw(t, name)
		}
		want.Body = rapid.SliceOfN(rapid.Byte(), 1, 3000).Draw(t, "body")
		if got, err := parse(want.String()); err != nil || !reflect.DeepEqual(*got, want) {
			t.Fatalf("got %v, %v", got, err)
		}
	})
}

func FuzzReadRequest(f *testing.F) {
	for text := range requests {
		f.Add(text[:min(len(text), 200)])
	}
	f.Fuzz(func(t *testing.T, text string) {
		req, err := parse(text)
		if _, malformed := errors.AsType[*malformedError](err); err != nil && !malformed {
			return
		}
		// Handlers copy values into their replies.
		for name, values := range req.Header {
			if strings.ContainsAny(name+strings.Join(values, ""), "\r\n\x00") {
				t.Fatalf("the header %q is %q", name, values)
			}
		}
	})
}
