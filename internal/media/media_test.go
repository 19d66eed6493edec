package media_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/spancast/spancast/internal/media"
	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/filmtest"
)

// used returns a file that already holds more than any index of these tests.
func used(t *testing.T) *os.File {
	t.Helper()
	dst, err := os.Create(filepath.Join(t.TempDir(), "index"))
	if err == nil {
		_, err = dst.Write(make([]byte, 1<<16))
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { dst.Close() })
	return dst
}

var errDisk = errors.New("the disk failed")

// failing works for so many reads.
type failing struct {
	io.ReaderAt
	reads int
}

func (f *failing) ReadAt(b []byte, offset int64) (int, error) {
	if f.reads--; f.reads < 0 {
		return 0, errDisk
	}
	return f.ReaderAt.ReadAt(b, offset)
}

func TestIndex(t *testing.T) {
	for name, c := range map[string]struct {
		options     string
		container   index.Container
		contentType string
	}{
		"plain.mp4":     {"", index.MP4, "video/mp4"},
		"fragments.mp4": {"-movflags frag_keyframe+empty_moov", index.MP4, "video/mp4"},
		"film.mov":      {"", index.MP4, "video/quicktime"},
		"sound.m4a":     {"-vn", index.MP4, "audio/mp4"},
		"film.ts":       {"", index.TS, "video/mp2t"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			_, data := filmtest.Encode(t, name, filmtest.Pictures+filmtest.Sound+filmtest.H264+c.options)
			src, size, dst := bytes.NewReader(data), int64(len(data)), used(t)
			if got := media.ContentType(src, size, "misnamed.txt"); got != c.contentType {
				t.Errorf("the content type is %s, want %s", got, c.contentType)
			}
			film, err := media.Index(t.Context(), src, size, dst)
			if err != nil {
				t.Fatal(err)
			}
			stored, err := os.ReadFile(dst.Name())
			if err != nil {
				t.Fatal(err)
			}
			if got := filmtest.Load(t, stored).Film; film.Container != c.container || !reflect.DeepEqual(got, film) {
				t.Errorf("returned %+v and stored %+v", film, got)
			}
			if whole := float64(size) * 8 / film.Duration.Seconds(); float64(film.BitRate) > whole || float64(film.BitRate) < 0.8*whole {
				t.Errorf("the bit rate is %d, and that of the whole file %.0f", film.BitRate, whole)
			}
			wantFailuresPassedOn(t, data, dst)
		})
	}
}

// wantFailuresPassedOn checks that a good film is never blamed for a failure around it.
func wantFailuresPassedOn(t *testing.T, data []byte, dst *os.File) {
	t.Helper()
	src, size := bytes.NewReader(data), int64(len(data))
	for reads := 0; ; reads++ {
		disk := &failing{src, reads}
		_, err := media.Index(t.Context(), disk, size, dst)
		if disk.reads >= 0 {
			break
		}
		if !errors.Is(err, errDisk) {
			t.Fatalf("when read %d fails, the error is %v", reads, err)
		}
	}
	if _, err := media.Index(t.Context(), bytes.NewReader(data[:100]), size, dst); !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("with a reader that is shorter than promised, the error is %v", err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := media.Index(ctx, src, size, dst); !errors.Is(err, context.Canceled) {
		t.Errorf("when cancelled, the error is %v", err)
	}
}

func TestUnstreamableFiles(t *testing.T) {
	_, matroska := filmtest.Encode(t, "film.mkv", filmtest.Pictures+filmtest.H264)
	_, slow := filmtest.Encode(t, "slow.mp4", "-f lavfi -i color=size=16x16:rate=1/3600 -frames:v 2 -c:v libx264")
	for _, c := range []struct {
		data  []byte
		words string
	}{
		{nil, "no format"},
		{[]byte("The free encyclopedia"), "no format"},
		{matroska, "no format"},
		{slow, "The film has a frame that lasts or waits more than 30 minutes."},
	} {
		_, err := media.Index(t.Context(), bytes.NewReader(c.data), int64(len(c.data)), used(t))
		if refusal, ok := errors.AsType[*media.UnstreamableError](err); !ok || !strings.Contains(refusal.Reason, c.words) {
			t.Errorf("the error is %#v, want a refusal with %q", err, c.words)
		}
	}
}

func TestContentTypeFallsBackOnTheName(t *testing.T) {
	branded := func(brand string) []byte { return slices.Concat([]byte("\x00\x00\x00\x10ftyp"+brand), make([]byte, 4)) }
	for _, c := range []struct {
		name string
		data []byte
		want string
	}{
		{"FILM.MKV", []byte("\x1a\x45\xdf\xa3"), "video/x-matroska"},
		{"empty.mp4", nil, "video/mp4"},
		{"words.txt", []byte("The free encyclopedia"), "text/plain"},
		{"page.html", []byte("<html><script>"), "application/octet-stream"},
		{"picture", branded("heic"), "application/octet-stream"},
		{"phone", branded("3gp5"), "video/3gpp"},
	} {
		if got := media.ContentType(bytes.NewReader(c.data), int64(len(c.data)), c.name); got != c.want {
			t.Errorf("%s is %s, want %s", c.name, got, c.want)
		}
	}
	if got := media.ContentType(&failing{}, 1000, "unreadable.ts"); got != "video/mp2t" {
		t.Errorf("a file that cannot be read is %s", got)
	}
}
