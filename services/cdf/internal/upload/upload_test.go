package upload

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/iotest"

	"pgregory.net/rapid"

	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/masters"
	"github.com/spancast/spancast/internal/testtool"
)

// session is a Grant that notes the digest of what it is given to keep.
type session struct {
	*Handler
	size    int64
	ended   func()
	keepErr error
	kept    string
}

func newSession(t testtool.T, dir string, size int64) *session {
	shelf, err := masters.Open(dir)
	testtool.Must(t, err)
	s := &session{size: size}
	s.Handler = &Handler{
		Shelf: shelf, Admit: func(context.Context, string) (Grant, error) { return s, nil }, Done: func(*http.Request, Outcome) {},
	}
	return s
}

func (s *session) Size() int64              { return s.size }
func (s *session) MaxSize() int64           { return 1000 }
func (s *session) Context() context.Context { return context.Background() }
func (s *session) AfterSession(f func())    { s.ended = f }
func (s *session) Reserve(int64) error      { return nil }
func (s *session) Close()                   {}

func (s *session) Keep(file *masters.Upload) error {
	_, renditions, err := file.Finish(context.Background(), "")
	if err == nil && s.keepErr == nil {
		s.kept = renditions[0].GetSha256()
	}
	return s.keepErr
}

// send returns the status and Upload-Offset. header is names and values by turns.
func (s *session) send(method string, body io.Reader, header ...string) (status, offset int) {
	r, w := httptest.NewRequest(method, "/session/s", body), httptest.NewRecorder()
	for field := range slices.Chunk(header, 2) {
		r.Header.Set(field[0], field[1])
	}
	s.ServeHTTP(w, r)
	offset, _ = strconv.Atoi(w.Header().Get("Upload-Offset"))
	return w.Code, offset
}

func digest(data []byte) string {
	sum := sha256.Sum256(data)
	return hex.EncodeToString(sum[:])
}

func TestAnySeriesOfBreaksAndResumptionsGivesTheFile(t *testing.T) {
	dir := t.TempDir()
	testtool.Property(t, func(t *rapid.T) {
		data := rapid.SliceOfN(rapid.Byte(), 1, 50).Draw(t, "data")
		s := newSession(t, dir, rapid.SampledFrom([]int64{0, int64(len(data))}).Draw(t, "size"))
		for tries := 0; s.kept == ""; tries++ {
			_, offset := s.send(http.MethodHead, nil)
			end := len(data)
			if s.keepErr = nil; tries < 6 {
				end = rapid.IntRange(offset, len(data)).Draw(t, "end")
				s.keepErr = rapid.SampledFrom([]error{nil, fault.New(fault.Unavailable, "away")}).Draw(t, "keeping")
			}
			var body io.Reader = bytes.NewReader(data[offset:end])
			if tries < 6 && rapid.Bool().Draw(t, "breaks") {
				body = io.MultiReader(body, iotest.ErrReader(io.ErrUnexpectedEOF))
			}
			var status int
			if rapid.Bool().Draw(t, "tus") {
				status, offset = s.send(http.MethodPatch, body, "Upload-Offset", strconv.Itoa(offset), "Upload-Length", strconv.Itoa(len(data)))
			} else {
				status, offset = s.send(http.MethodPut, body, "Content-Range", fmt.Sprintf("bytes %d-%d/%d", offset, end, len(data)))
			}
			if (offset == len(data)) != (s.kept != "") || tries > 6 {
				t.Fatalf("the answer is %d at %d of %d, and %q is kept", status, offset, len(data), s.kept)
			}
		}
		if s.ended(); s.kept != digest(data) {
			t.Fatalf("other bytes were kept")
		}
	})
}

func TestRefusalsLeaveNothing(t *testing.T) {
	dir := t.TempDir()
	s, large := newSession(t, dir, 0), strings.Repeat("x", 1001)
	for _, c := range []struct {
		status int
		method string
		body   io.Reader
		header []string
	}{
		{413, http.MethodPut, strings.NewReader(large), nil},
		{413, http.MethodPut, io.MultiReader(strings.NewReader(large)), nil},
		{413, http.MethodPatch, strings.NewReader("abc"), []string{"Upload-Offset", "0", "Upload-Length", "2"}},
		{409, http.MethodPatch, strings.NewReader("abc"), []string{"Upload-Offset", "7"}},
		{400, http.MethodPatch, strings.NewReader("abc"), []string{"Upload-Offset", "-1"}},
		{400, http.MethodPut, strings.NewReader("abc"), []string{"Content-Range", "bytes=0-2"}},
		{400, http.MethodPut, strings.NewReader(""), nil},
		{405, http.MethodGet, nil, nil},
	} {
		if status, offset := s.send(c.method, c.body, c.header...); status != c.status || offset != 0 || s.kept != "" {
			t.Errorf("%+v gave %d at %d", c, status, offset)
		}
	}
	s.send(http.MethodPatch, strings.NewReader("abc"), "Upload-Offset", "0")
	s.ended()
	if left, _ := filepath.Glob(filepath.Join(dir, "incoming", "*")); len(left) > 0 {
		t.Errorf("%v outlasts the session", left)
	}
}

func TestOnlyARepeatIsAcknowledgedOnceTheFileIsKept(t *testing.T) {
	s := newSession(t, t.TempDir(), 0)
	s.send(http.MethodPut, strings.NewReader("abc"), "Content-Range", "bytes 0-2/6")
	for _, c := range []struct {
		body   string
		header []string
		status int
	}{
		{"def", []string{"Content-Range", "bytes 3-5/6"}, http.StatusCreated},
		{"def", []string{"Content-Range", "bytes 3-5/6"}, http.StatusCreated},
		{"abcdef", nil, http.StatusCreated},
		{"xyz", []string{"Content-Range", "bytes 3-5/6"}, http.StatusConflict},
		{"abcxyz", nil, http.StatusConflict},
	} {
		if status, _ := s.send(http.MethodPut, strings.NewReader(c.body), c.header...); status != c.status || s.kept != digest([]byte("abcdef")) {
			t.Errorf("%+v gave %d", c, status)
		}
	}
}

func TestANewRequestTakesOverFromOneThatHangs(t *testing.T) {
	s := newSession(t, t.TempDir(), 0)
	server := httptest.NewServer(s)
	defer server.Close()
	conn, err := net.Dial("tcp", server.Listener.Addr().String())
	testtool.Must(t, err)
	defer conn.Close()
	_, err = io.WriteString(conn, "PUT /session/s HTTP/1.1\r\nHost: a\r\nContent-Length: 6\r\nExpect: 100-continue\r\n\r\n")
	testtool.Must(t, err)
	_, err = conn.Read(make([]byte, 100)) // the handler is reading
	testtool.Must(t, err)
	if status, _ := s.send(http.MethodPut, strings.NewReader("abcdef")); status != http.StatusCreated || s.kept != digest([]byte("abcdef")) {
		t.Errorf("got %d", status)
	}
}

func FuzzPieceOf(f *testing.F) {
	f.Add(true, "bytes 5-9/10", "5", "10")
	f.Add(false, "bytes 0-1/*", "", "")
	f.Fuzz(func(t *testing.T, patch bool, contentRange, offset, length string) {
		method := map[bool]string{true: http.MethodPatch, false: http.MethodPut}[patch]
		p, err := pieceOf(method, http.Header{"Content-Range": {contentRange}, "Upload-Offset": {offset}, "Upload-Length": {length}}, unknown)
		if err == nil && (p.offset < 0 || p.total != unknown && p.total <= 0) {
			t.Fatalf("got %+v", p)
		}
	})
}
