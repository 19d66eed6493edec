package packager_test

import (
	"bytes"
	"net/http"
	"net/http/httptest"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/spancast/spancast/internal/media"
	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/filmtest"
	"github.com/spancast/spancast/internal/media/packager"
	"github.com/spancast/spancast/internal/testtool"
)

// Nine seconds make three segments.
const (
	pictures = "-f lavfi -i testsrc=size=96x64:rate=25:duration=9 "
	sound    = "-f lavfi -i sine=sample_rate=44100:duration=9 "
	aac      = "-c:a aac -aac_coder fast -b:a 32k "
	usual    = pictures + sound + filmtest.H264 + aac
)

// film is a stored file with its index.
type film struct {
	packager.Rendition
	path         string
	data, stored []byte
}

func encode(tb testing.TB, name, arguments string) film {
	tb.Helper()
	_, data := filmtest.Encode(tb, name, arguments)
	return ingest(tb, name, data)
}

func ingest(tb testing.TB, name string, data []byte) film {
	tb.Helper()
	f, err := tryIngest(tb, tb.TempDir(), name, data)
	testtool.Must(tb, err)
	testtool.Must(tb, os.WriteFile(f.path, data, 0o600))
	return f
}

func tryIngest(tb testing.TB, dir, name string, data []byte) (f film, err error) {
	f = film{path: filepath.Join(dir, name), data: data}
	dst, err := os.Create(f.path + ".idx")
	if err != nil {
		return f, err
	}
	defer dst.Close()
	if _, err := media.Index(tb.Context(), bytes.NewReader(data), int64(len(data)), dst); err != nil {
		return f, err
	}
	if f.stored, err = os.ReadFile(dst.Name()); err != nil {
		return f, err
	}
	f.Rendition = packager.Rendition{Name: name, IndexBytes: bytes.NewReader(f.stored), Media: bytes.NewReader(data)}
	f.Index, err = index.Open(f.IndexBytes, int64(len(f.stored)))
	return f, err
}

func renditions(films []film) (all []packager.Rendition) {
	for _, f := range films {
		all = append(all, f.Rendition)
	}
	return all
}

// serve returns the URL of a folder that holds the manifests of the films.
func serve(t *testing.T, films ...film) string {
	t.Helper()
	mux := http.NewServeMux()
	handle := func(pattern string, produce func(*http.Request) ([]byte, error)) {
		mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
			body, err := produce(r)
			contentType, ok := packager.ContentType(path.Base(r.URL.Path))
			if err != nil || !ok {
				t.Errorf("%s: %v", r.URL, err)
				http.NotFound(w, r)
				return
			}
			w.Header().Set("Content-Type", contentType)
			w.Header().Set("Content-Length", strconv.Itoa(len(body)))
			_, _ = w.Write(body) // a player may hang up
		})
	}
	handle("/index.m3u8", func(*http.Request) ([]byte, error) { return packager.Master("v1/", renditions(films)) })
	handle("/index.mpd", func(*http.Request) ([]byte, error) { return packager.MPD("v1/", renditions(films)) })
	handle("/v1/{rendition}/{name}", func(r *http.Request) ([]byte, error) {
		for _, f := range films {
			if f.Name == r.PathValue("rendition") {
				return packager.File(f.Rendition, r.PathValue("name"))
			}
		}
		return nil, os.ErrNotExist
	})
	server := httptest.NewServer(mux)
	t.Cleanup(server.Close)
	return server.URL + "/"
}

func (f film) file(t testtool.T, name string) []byte {
	t.Helper()
	data, err := packager.File(f.Rendition, name)
	testtool.Must(t, err)
	return data
}

// listed is an entry of a media playlist.
type listed struct {
	seconds float64
	name    string
}

var entryPattern = regexp.MustCompile(`#EXTINF:([\d.]+),\n(.*)\n`)

func entriesOf(playlist []byte) (entries []listed) {
	for _, match := range entryPattern.FindAllSubmatch(playlist, -1) {
		seconds, _ := strconv.ParseFloat(string(match[1]), 64)
		entries = append(entries, listed{seconds, string(match[2])})
	}
	return entries
}

func (f film) entries(t testtool.T, stem string) []listed {
	t.Helper()
	return entriesOf(f.file(t, stem+".m3u8"))
}

// joined writes a track's header and segments to one file.
func (f film) joined(t *testing.T, stem string) string {
	t.Helper()
	data := f.file(t, stem+"-init.mp4")
	for _, e := range f.entries(t, stem) {
		data = append(data, f.file(t, e.name)...)
	}
	return save(t, data)
}

func save(t *testing.T, data []byte) string {
	t.Helper()
	name := filepath.Join(t.TempDir(), "track.mp4")
	testtool.Must(t, os.WriteFile(name, data, 0o600))
	return name
}

// frameHashes returns, for each of inputs, the MD5 of each frame of the stream that goes with it.
// One run of ffmpeg serves for all, since starting it takes longer than decoding.
func frameHashes(t *testing.T, options, stream string, inputs ...string) [][]string {
	t.Helper()
	dir := t.TempDir()
	arguments := "-nostdin -v error"
	var outputs string
	for i, input := range inputs {
		n := strconv.Itoa(i)
		arguments += " -threads 1 -i " + input
		outputs += " -map " + n + ":" + stream + " " + options + " -vsync passthrough -f framemd5 " + filepath.Join(dir, n)
	}
	testtool.Run(t, "ffmpeg", "ffmpeg", arguments+outputs)
	hashes := make([][]string, len(inputs))
	for i := range inputs {
		text, err := os.ReadFile(filepath.Join(dir, strconv.Itoa(i)))
		testtool.Must(t, err)
		for line := range strings.Lines(string(text)) {
			if fields := strings.Split(line, ","); line[0] != '#' {
				hashes[i] = append(hashes[i], strings.TrimSpace(fields[5]))
			}
		}
	}
	return hashes
}

// wantSameFrames demands that HLS and DASH give exactly the frames of the file at source.
func wantSameFrames(t *testing.T, options, stream, source, url string) {
	t.Helper()
	got := frameHashes(t, options, stream, source, url+"index.m3u8", url+"index.mpd")
	testtool.WantSame(t, "frames of "+stream+" through HLS", got[1], got[0], 0)
	testtool.WantSame(t, "frames of "+stream+" through DASH", got[2], got[0], 0)
}

func wantSamePictures(t *testing.T, source, url string) {
	t.Helper()
	wantSameFrames(t, "", "v:0", source, url)
}

// wantSameSound compares coded frames. Those of AAC in a TS have a header, which the filter takes off.
func wantSameSound(t *testing.T, f film, stream, url string, codec index.Codec) {
	t.Helper()
	options := "-c copy"
	if codec == index.AAC {
		options += " -bsf:a aac_adtstoasc"
	}
	wantSameFrames(t, options, stream, f.path, url)
}
