package rtsp

import (
	"bufio"
	"errors"
	"io"
	"net/textproto"
	"strconv"
	"strings"

	"github.com/bluenviron/gortsplib/v5/pkg/base"
)

// The limits of one request.
const (
	// MaxHeaderBytes bounds the request line and the headers together.
	MaxHeaderBytes = 8 << 10
	// MaxBodyBytes bounds the body.
	MaxBodyBytes = 16 << 10
)

// malformedError is a request that cannot be served, after which the place of the next one in
// the byte stream is unknown. Its text never quotes the request, which may hold a secret.
type malformedError struct {
	status base.StatusCode
	why    string
}

func (e *malformedError) Error() string { return e.why }

func badRequest(why string) error { return &malformedError{base.StatusBadRequest, why} }

// readRequest stands in for base.Request.Unmarshal, which takes 600 KiB of headers, refuses the
// bare LF that RFC 2326 §4 asks us to accept, and reads a body with two lengths as a new request.
// With an error it returns as much of the request as it understood.
func readRequest(in *bufio.Reader) (*base.Request, error) {
	req := &base.Request{Header: base.Header{}}
	head := headReader{in: in, left: MaxHeaderBytes}
	line, err := head.line()
	if err != nil {
		return req, err
	}
	words := strings.Fields(line)
	if len(words) != 3 || !isToken(words[0]) || !strings.HasPrefix(words[2], "RTSP/") {
		return req, badRequest("not an RTSP request")
	}
	req.Method = base.Method(words[0])
	if err := head.fields(req.Header); err != nil {
		return req, err
	}
	if words[2] != "RTSP/1.0" {
		return req, &malformedError{base.StatusRTSPVersionNotSupported, "only RTSP/1.0 is spoken"}
	}
	if words[1] != "*" {
		if req.URL, err = base.ParseURL(words[1]); err != nil {
			return req, badRequest("not an RTSP URL")
		}
	}
	if sequenceOf(req) == nil {
		return req, badRequest("CSeq must be one number")
	}
	req.Body, err = readBody(in, req.Header["Content-Length"])
	return req, err
}

// sequenceOf returns the request's CSeq, or nil when it has no usable one.
func sequenceOf(req *base.Request) base.HeaderValue {
	cseq := req.Header["CSeq"]
	if len(cseq) != 1 || !isDigits(cseq[0]) {
		return nil
	}
	return cseq
}

func readBody(in io.Reader, length base.HeaderValue) ([]byte, error) {
	if len(length) == 0 {
		return nil, nil
	}
	if len(length) > 1 || !isDigits(length[0]) {
		return nil, badRequest("Content-Length must be one number")
	}
	size, err := strconv.Atoi(length[0])
	if err != nil || size > MaxBodyBytes {
		return nil, &malformedError{base.StatusRequestEntityTooLarge, "the body is too large"}
	}
	body := make([]byte, size)
	_, err = io.ReadFull(in, body)
	return body, err
}

// headReader reads the lines before the body, up to a total size.
type headReader struct {
	in   *bufio.Reader
	left int
}

// line returns the next line without its end. It refuses a control byte on sight, so that a peer
// that speaks a binary protocol is not waited for.
func (h *headReader) line() (string, error) {
	var line strings.Builder
	for afterCR := false; ; {
		if h.left--; h.left < 0 {
			return "", badRequest("the headers are too large")
		}
		b, err := h.in.ReadByte()
		switch {
		case errors.Is(err, io.EOF):
			return "", io.ErrUnexpectedEOF
		case err != nil:
			return "", err
		case b == '\n':
			return line.String(), nil
		case afterCR, b < ' ' && b != '\t' && b != '\r', b == 0x7f:
			return "", badRequest("a control character in the request")
		case b == '\r':
			afterCR = true
		default:
			line.WriteByte(b)
		}
	}
}

func (h *headReader) fields(into base.Header) error {
	var last base.HeaderValue
	for {
		line, err := h.line()
		if err != nil || line == "" {
			return err
		}
		if folded := line[0] == ' ' || line[0] == '\t'; folded && last != nil {
			value := &last[len(last)-1]
			*value = trim(*value + " " + trim(line))
			continue
		}
		name, value, ok := strings.Cut(line, ":")
		if name = trim(name); !ok || !isToken(name) {
			return badRequest("a header has no name")
		}
		name = canonical(name)
		into[name] = append(into[name], trim(value))
		last = into[name]
	}
}

// canonical spells a header's name as package base does.
func canonical(name string) string {
	for _, irregular := range [...]string{"CSeq", "RTP-Info", "WWW-Authenticate", "KeyMgmt"} {
		if strings.EqualFold(name, irregular) {
			return irregular
		}
	}
	return textproto.CanonicalMIMEHeaderKey(name)
}

func trim(s string) string { return strings.Trim(s, " \t") }

func isToken(s string) bool {
	return s != "" && !strings.ContainsFunc(s, func(r rune) bool {
		return r <= ' ' || r > '~' || strings.ContainsRune(`()<>@,;:\"/[]?={}`, r)
	})
}

func isDigits(s string) bool {
	return s != "" && !strings.ContainsFunc(s, func(r rune) bool { return r < '0' || r > '9' })
}
