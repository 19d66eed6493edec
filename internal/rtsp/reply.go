package rtsp

import (
	"net/http"
	"time"

	"github.com/bluenviron/gortsplib/v5/pkg/base"

	"github.com/spancast/spancast/internal/fault"
)

const serverName = "Spancast"

// Refusal returns the reply to a request that failed with err.
func Refusal(err error) *base.Response {
	reason := fault.Of(err)
	status := base.StatusCode(reason.RTSPStatus())
	if reason == fault.Internal {
		return Text(status, "internal error")
	}
	return Text(status, err.Error())
}

// Text returns a reply whose body is one line of explanation.
func Text(status base.StatusCode, line string) *base.Response {
	return &base.Response{
		StatusCode: status,
		Header:     base.Header{"Content-Type": {"text/plain; charset=utf-8"}},
		Body:       []byte(line + "\r\n"),
	}
}

// encode completes res as the reply to the request numbered cseq, which is nil when unknown.
func encode(res *base.Response, cseq base.HeaderValue) []byte {
	if res.Header == nil {
		res.Header = base.Header{}
	}
	if cseq != nil {
		res.Header["CSeq"] = cseq
	}
	res.Header["Date"] = base.HeaderValue{time.Now().UTC().Format(http.TimeFormat)}
	res.Header["Server"] = base.HeaderValue{serverName}
	wire, _ := res.Marshal() // it has no way to fail
	return wire
}
