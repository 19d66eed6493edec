package rtpfilm

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bluenviron/gortsplib/v5/pkg/format/rtph264"
	"github.com/bluenviron/gortsplib/v5/pkg/format/rtph265"

	"github.com/spancast/spancast/internal/media"
	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/filmtest"
	"github.com/spancast/spancast/internal/testtool"
)

// The encoded films have few frames a second, so that they last long enough for 64 times the speed.
const (
	encodedFrame = time.Second / 8
	longInput    = "-f lavfi -i testsrc2=size=128x96:rate=8:duration=30 -f lavfi -i sine=sample_rate=8000:duration=30 -c:a aac "
	shortInput   = "-f lavfi -i testsrc2=size=128x96:rate=8:duration=6 -f lavfi -i sine=sample_rate=8000:duration=6 -c:a aac "

	x264  = "-c:v libx264 -preset veryfast -crf 8 -x264-params keyint=8:scenecut=0:bframes=3:b-adapt=0"
	x265  = "-c:v libx265 -preset ultrafast -crf 8 -x265-params log-level=none:pools=none:keyint=8:min-keyint=8:scenecut=0"
	mpeg2 = "-c:v mpeg2video -q:v 2 -g 8 -bf 2"
)

// indexed gives a file its real index.
func indexed(t testing.TB, data []byte) *film {
	t.Helper()
	dst, err := os.Create(filepath.Join(t.TempDir(), "index"))
	testtool.Must(t, err)
	defer dst.Close()
	_, err = media.Index(t.Context(), bytes.NewReader(data), int64(len(data)), dst)
	testtool.Must(t, err)
	f := &film{data: data}
	f.stored, err = os.ReadFile(dst.Name())
	testtool.Must(t, err)
	f.index, err = index.Open(bytes.NewReader(f.stored), int64(len(f.stored)))
	testtool.Must(t, err)
	return f
}

func encoded(t testing.TB, name, arguments string) []byte {
	t.Helper()
	_, data := filmtest.Encode(t, name, arguments)
	return data
}

// cut starts where a seek to a position would.
func (f *film) cut(t testtool.T, position time.Duration, scale float64) Cut {
	unit, from, err := f.index.Seek(bytes.NewReader(f.stored), position)
	testtool.Must(t, err)
	return Cut{Unit: unit, From: from, Scale: scale}
}

func (f *film) canScale(t testtool.T, streams []Stream) bool {
	can, err := CanScale(f.index, bytes.NewReader(f.stored), streams)
	testtool.Must(t, err)
	return can
}

// clip is a file for ffmpeg. Its pictures should have the MD5s in want, and then some spare ones.
type clip struct {
	name  string
	data  []byte
	want  []string
	spare int
}

// decode returns the MD5 of each picture of each clip, and fails on any complaint of ffmpeg's.
// One run takes them all, since ffmpeg is slower to start than to decode.
func decode(t *testing.T, clips ...clip) [][]string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), testtool.Need(t, "ffmpeg", "ffmpeg"), "-nostdin", "-v", "error", "-xerror")
	cmd.Dir = t.TempDir()
	var inputs, outputs string
	for i, c := range clips {
		name := fmt.Sprint(i, filepath.Ext(c.name))
		testtool.Must(t, os.WriteFile(filepath.Join(cmd.Dir, name), c.data, 0o600))
		inputs += " -err_detect explode -threads 1 -i " + name
		outputs += fmt.Sprintf(" -map %d:v:0 -vsync passthrough -enc_time_base 1:90000 -f framemd5 %d.md5", i, i)
	}
	cmd.Args = append(cmd.Args, strings.Fields(inputs+outputs)...)
	if complaints, err := cmd.CombinedOutput(); err != nil || len(complaints) > 0 {
		t.Fatalf("ffmpeg: %v\n%s", err, complaints)
	}
	hashes := make([][]string, len(clips))
	for i := range clips {
		listing, err := os.ReadFile(filepath.Join(cmd.Dir, fmt.Sprint(i, ".md5")))
		testtool.Must(t, err)
		hashes[i] = regexp.MustCompile(`(?m)[0-9a-f]{32}$`).FindAllString(string(listing), -1)
	}
	return hashes
}

func picturesOf(t *testing.T, name string, data []byte) []string {
	t.Helper()
	return decode(t, clip{name: name, data: data})[0]
}

func wantPictures(t *testing.T, clips ...clip) {
	t.Helper()
	for i, got := range decode(t, clips...) {
		if c := clips[i]; len(c.want) < 2 || len(got) != len(c.want)+c.spare || !slices.Equal(got[:len(c.want)], c.want) {
			t.Errorf("clip %d, %s: %d of %d pictures came, or they differ", i, c.name, len(got), len(c.want)+c.spare)
		}
	}
}

func joined(packets []packet) (data []byte) {
	for _, p := range packets {
		data = append(data, p.payload...)
	}
	return data
}

// record returns what a client would give its decoder from the packets of a cut.
func (f *film) record(t *testing.T, cut Cut, packets []packet) clip {
	t.Helper()
	if f.index.Film.Container == index.TS {
		return clip{name: fmt.Sprint(cut.Scale, "x.ts"), data: joined(packets)}
	}
	avc, hevc := rtph264.Decoder{PacketizationMode: 1}, rtph265.Decoder{}
	testtool.Must(t, errors.Join(avc.Init(), hevc.Init()))
	name, unpack := "x.h264", avc.Decode
	if f.index.Film.Tracks[0].Codec == index.H265 {
		name, unpack = "x.hevc", hevc.Decode
	}
	var stream []byte
	for i, p := range packets {
		nals, err := unpack(p.rtp(i))
		if !errors.Is(err, rtph264.ErrMorePacketsNeeded) && !errors.Is(err, rtph265.ErrMorePacketsNeeded) {
			testtool.Must(t, err)
		}
		for _, nal := range nals {
			stream = append(append(stream, 0, 0, 0, 1), nal...)
		}
	}
	return clip{name: fmt.Sprint(cut.Scale, name), data: stream}
}
