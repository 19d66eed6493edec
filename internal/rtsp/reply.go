package rtsp

import (
	"bufio"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/bluenviron/gortsplib/v5/pkg/base"

	"github.com/spancast/spancast/internal/fault"
)

const (
	serverName = "Spancast"
	// maxDescriptionBytes is above the SDP of any film that an index can hold.
	maxDescriptionBytes = 4 << 20
)

// startsReply tells a reply from a request. No method has a slash.
func startsReply(in *bufio.Reader) bool {
	const protocol = "RTSP/"
	for n := 1; n <= len(protocol); n++ {
		if start, _ := in.Peek(n); string(start) != protocol[:n] {
			return false
		}
	}
	return true
}

// readReply reads a reply within the limits of a request, but for its body.
func readReply(in *bufio.Reader, maxBody int) (*base.Response, error) {
	res, head := &base.Response{Header: base.Header{}}, headReader{in: in, left: MaxHeaderBytes}
	line, err := head.line()
	if err != nil {
		return nil, err
	}
	_, line, _ = strings.Cut(line, " ")
	code, message, _ := strings.Cut(line, " ")
	status, err := strconv.ParseUint(code, 10, 10)
	if err != nil {
		return nil, badRequest("a reply has no status")
	}
	res.StatusCode, res.StatusMessage = base.StatusCode(status), message
	if err := head.fields(res.Header); err != nil {
		return nil, err
	}
	res.Body, err = readBody(in, res.Header["Content-Length"], maxBody)
	return res, err
}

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
