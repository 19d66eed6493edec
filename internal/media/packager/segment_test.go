package packager_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/media"
	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/filmtest"
	"github.com/spancast/spancast/internal/media/internal/source"
	"github.com/spancast/spancast/internal/media/packager"
	"github.com/spancast/spancast/internal/testtool"
)

var contentTypes = map[string]string{
	"index.m3u8": "application/vnd.apple.mpegurl", "index.mpd": "application/dash+xml",
	"video.m3u8": "application/vnd.apple.mpegurl", "iframes.m3u8": "application/vnd.apple.mpegurl", "audio12.m3u8": "application/vnd.apple.mpegurl",
	"video-init.mp4": "video/mp4", "video-900000.m4s": "video/mp4", "iframe-0.m4s": "video/mp4",
	"audio1-init.mp4": "audio/mp4", "audio1-0.m4s": "audio/mp4",

	"": "", "video": "", "Video.m3u8": "", "video.m3u8\n": "", "a/video.m3u8": "", "video-0900000.m4s": "", "video-+1.m4s": "", "video--1.m4s": "",
	"video-9223372036854775808.m4s": "", "audio0.m3u8": "", "audio01.m3u8": "", "audio.m3u8": "",
	"iframe.m3u8": "", "iframes-1.m4s": "", "iframe-init.mp4": "", "video-init.m4s": "",
}

func TestContentType(t *testing.T) {
	for name, want := range contentTypes {
		if got, ok := packager.ContentType(name); got != want || ok != (want != "") {
			t.Errorf("%q is %q, %v; want %q", name, got, ok, want)
		}
	}
}

// counting is a file of zeros, or the one it is given, that counts the bytes read from it.
type counting struct {
	io.ReaderAt
	read int
}

func (c *counting) ReadAt(b []byte, offset int64) (int, error) {
	if c.read += len(b); c.ReaderAt == nil {
		clear(b)
		return len(b), nil
	}
	return c.ReaderAt.ReadAt(b, offset)
}

// madeUp returns an MP4 of 25 frames a second, with groups of pictures of the given lengths.
func madeUp(t testtool.T, frameSize int, groups ...int) film {
	t.Helper()
	const frameTime = 40 * time.Millisecond
	var stored filmtest.Buffer
	w := index.NewWriter(&stored, "")
	defer w.Close()
	grouper := source.Grouper{Video: true, Emit: w.AddRun}
	var n int64
	for _, frames := range groups {
		for i := range frames {
			at := time.Duration(n) * frameTime
			testtool.Must(t, errors.Join(
				w.Add(index.Unit{Time: at, Shown: at, Duration: frameTime, Offset: n * int64(frameSize), Size: frameSize, Key: i == 0}),
				grouper.Add(source.Frame{Time: at, Shown: at, Duration: frameTime, Size: frameSize, Key: i == 0, From: n, To: n + 1})))
			n++
		}
	}
	testtool.Must(t, grouper.Close())
	video := index.Track{Codec: index.H264, Video: true, NALLengthSize: 4, ParameterSets: [][]byte{{0x67, 66, 0, 30}, {0x68}}}
	size, err := w.Finish(index.Film{Container: index.MP4, Tracks: []index.Track{video}})
	testtool.Must(t, err)
	f := film{Rendition: packager.Rendition{Name: "made-up", IndexBytes: bytes.NewReader(stored), Media: &counting{}}}
	f.Index, err = index.Open(f.IndexBytes, size)
	testtool.Must(t, err)
	return f
}

// timesOf returns the decode time at which a segment starts and ends, and the number of its frames.
func timesOf(segment []byte, entrySize int) (start, end uint64, frames int) {
	be := binary.BigEndian
	start = be.Uint64(segment[bytes.Index(segment, []byte("tfdt"))+8:])
	trun := segment[bytes.Index(segment, []byte("trun"))+8:]
	end, frames = start, int(be.Uint32(trun))
	for i := range frames {
		end += uint64(be.Uint32(trun[8+i*entrySize:]))
	}
	return start, end, frames
}

func TestExactlyTheListedSegmentsExistAndTheyHoldEveryFrameOnce(t *testing.T) {
	testtool.Property(t, func(t *rapid.T) {
		groups := rapid.SliceOfN(rapid.IntRange(1, 260), 1, 20).Draw(t, "groups")
		f := madeUp(t, 3, groups...)
		entries, next := f.entries(t, "video"), uint64(900_000)
		for _, e := range entries {
			start, end, frames := timesOf(f.file(t, e.name), 16)
			if start != next || end-start != uint64(frames)*3600 || float64(frames)/25 != e.seconds {
				t.Fatalf("%v has %d frames from %d to %d, after one that ends at %d", e, frames, start, end, next)
			}
			next = end
		}
		at := uint64(900_000)
		for _, frames := range groups {
			name := fmt.Sprintf("video-%d.m4s", at)
			if !slices.ContainsFunc(entries, func(e listed) bool { return e.name == name }) {
				_, err := packager.File(f.Rendition, name)
				wantFault(t, err, fault.UnknownAsset)
			}
			at += uint64(frames) * 3600
		}
		if at != next {
			t.Fatalf("the segments end at %d, and the frames at %d", next, at)
		}
	})
}

func TestFilesThatDoNotExist(t *testing.T) {
	f := madeUp(t, 3, 100, 100)
	for _, name := range []string{"index.m3u8", "audio1.m3u8", "video-0.m4s", "video-900001.m4s", "video-1620000.m4s", "video-0900000.m4s", "iframe-2.m4s"} {
		_, err := packager.File(f.Rendition, name)
		wantFault(t, err, fault.UnknownAsset)
	}
}

func TestASegmentOfALongFilmReadsLittle(t *testing.T) {
	f := madeUp(t, 100, slices.Repeat([]int{25}, 6*3600)...)
	entries := f.entries(t, "video")
	indexBytes, mediaBytes := &counting{ReaderAt: f.IndexBytes}, &counting{}
	f.IndexBytes, f.Media = indexBytes, mediaBytes
	if _, _, frames := timesOf(f.file(t, entries[5000].name), 16); frames != 100 || mediaBytes.read != 100*100 || indexBytes.read > 10_000 {
		t.Errorf("%d frames took %d bytes of the film and %d of its index", frames, mediaBytes.read, indexBytes.read)
	}
}

func TestASegmentBeyondTheLimitIsRefused(t *testing.T) {
	f := madeUp(t, packager.MaxSegmentSize/100, 100)
	_, masterErr := packager.Master("", []packager.Rendition{f.Rendition})
	_, segmentErr := packager.File(f.Rendition, "video-900000.m4s")
	for _, err := range []error{masterErr, segmentErr} {
		wantFault(t, err, fault.NotStreamable)
		testtool.WantError(t, err, "128 MiB")
	}
}

var errDisk = errors.New("the disk failed")

type broken struct{}

func (broken) ReadAt([]byte, int64) (int, error) { return 0, errDisk }

func seeds(tb testing.TB) []film {
	tb.Helper()
	const tiny = "-f lavfi -i testsrc=size=32x32:rate=5:duration=5 -f lavfi -i sine=sample_rate=8000:duration=5 "
	return []film{
		encode(tb, "h264.mp4", tiny+filmtest.H264+"-g 5 -b:a 4k"),
		encode(tb, "h264.ts", tiny+filmtest.H264+"-g 5 -c:a aac -b:a 4k"),
		encode(tb, "h265.ts", tiny+filmtest.H265+"-c:a mp2 -ar 16000 -b:a 8k"),
	}
}

// walk makes every file that the manifests lead to, and returns them with the first error.
func (f film) walk() (files [][]byte, err error) {
	get := func(data []byte, failure error) []byte {
		if files = append(files, data); err == nil {
			err = failure
		}
		return data
	}
	get(packager.MPD("", []packager.Rendition{f.Rendition}))
	text := string(get(packager.Master("", []packager.Rendition{f.Rendition})))
	for _, stem := range []string{"video", "iframes", "audio1"} {
		if !strings.Contains(text, stem+".m3u8") {
			continue
		}
		get(packager.File(f.Rendition, strings.Replace(stem, "iframes", "video", 1)+"-init.mp4"))
		for _, e := range entriesOf(get(packager.File(f.Rendition, stem+".m3u8"))) {
			get(packager.File(f.Rendition, e.name))
		}
	}
	return files, err
}

// wantWholeOrRefused demands that whatever was indexed and is listed can also be made.
func wantWholeOrRefused(t testtool.T, tb testing.TB, dir string, data []byte) {
	t.Helper()
	f, err := tryIngest(tb, dir, "film", data)
	if _, refused := errors.AsType[*media.UnstreamableError](err); refused {
		return
	}
	testtool.Must(t, err)
	if _, err := f.walk(); err != nil {
		wantFault(t, err, fault.NotStreamable)
	}
}

func TestDamageAndFailures(t *testing.T) {
	t.Parallel()
	for _, f := range seeds(t) {
		want, err := f.walk()
		testtool.Must(t, err)
		if again, _ := ingest(t, f.Name, f.data).walk(); len(want) < 10 || !slices.EqualFunc(again, want, bytes.Equal) {
			t.Errorf("%s gives %d files, and other bytes the second time", f.Name, len(want))
		}
		dir := t.TempDir()
		testtool.Property(t, func(r *rapid.T) { wantWholeOrRefused(r, t, dir, filmtest.Damage(r, f.data)) })
		// Damage after ingest may give any error, but no panic and no name that cannot be asked for.
		testtool.Property(t, func(r *rapid.T) {
			g := f
			g.IndexBytes, g.Media = bytes.NewReader(filmtest.Damage(r, f.stored)), bytes.NewReader(filmtest.Damage(r, f.data))
			files, _ := g.walk()
			for _, e := range entriesOf(bytes.Join(files, nil)) {
				if _, ok := packager.ContentType(e.name); !ok {
					r.Fatalf("a playlist names %q", e.name)
				}
			}
		})
		noIndex, noMedia, short := f, f, f
		noIndex.IndexBytes, noMedia.Media, short.Media = broken{}, broken{}, bytes.NewReader(f.data[:1000])
		if _, err := packager.Master("", renditions([]film{f, noIndex})); !errors.Is(err, errDisk) {
			t.Errorf("with an index that cannot be read, the error is %v", err)
		}
		if _, err := noMedia.walk(); !errors.Is(err, errDisk) {
			t.Errorf("with a film that cannot be read, the error is %v", err)
		}
		if _, err := short.walk(); !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Errorf("with a film that is cut short, the error is %v", err)
		}
	}
}

func FuzzPackage(f *testing.F) {
	for _, seed := range seeds(f) {
		f.Add(seed.data)
	}
	f.Fuzz(func(t *testing.T, data []byte) { wantWholeOrRefused(t, t, t.TempDir(), data) })
}

func FuzzName(f *testing.F) {
	for name := range contentTypes {
		f.Add(name)
	}
	r := madeUp(f, 3, 100, 100)
	f.Fuzz(func(t *testing.T, name string) {
		_, err := packager.File(r.Rendition, name)
		if _, ok := packager.ContentType(name); err != nil || !ok {
			wantFault(t, err, fault.UnknownAsset)
		}
	})
}

// BenchmarkSegment makes four seconds of a 4 Mbit/s film that is held in memory.
func BenchmarkSegment(b *testing.B) {
	for _, name := range []string{"film.mp4", "film.ts"} {
		f := encode(b, name, "-f lavfi -i testsrc2=size=320x180:rate=25:duration=9 "+sound+filmtest.H264+
			"-vf noise=alls=40:allf=t -preset ultrafast -b:v 4M -maxrate 4M -bufsize 1M -c:a aac -b:a 128k")
		for _, stem := range []string{"video", "audio1"} {
			segment := f.entries(b, stem)[1].name
			b.Run(name+"/"+stem, func(b *testing.B) {
				b.ReportAllocs()
				for b.Loop() {
					b.SetBytes(int64(len(f.file(b, segment))))
				}
			})
		}
	}
}
