package rtpfilm

import (
	"math"
	"slices"
	"testing"
	"time"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/filmtest"
)

// shownAt returns when each picture is shown, from the first on.
func (f *film) shownAt(t *testing.T, packets []packet, pcrPID int) (times []time.Duration) {
	t.Helper()
	if f.index.Film.Container == index.TS {
		for _, p := range receive(t, packets, pcrPID) {
			times = append(times, p.pts)
		}
	} else {
		for _, p := range packets {
			times = append(times, p.Shown)
		}
	}
	times = slices.Compact(times)
	for i := len(times) - 1; i >= 0; i-- {
		times[i] -= times[0]
	}
	return times
}

// frameOf returns the number, in the order shown, of the key frame at a position.
func (f *film) frameOf(t *testing.T, position time.Duration) int {
	t.Helper()
	keys := filmtest.Load(t, f.stored).Keys
	i := slices.IndexFunc(keys, func(k index.Key) bool { return (k.Shown - f.index.Film.Start - position).Abs() < 20*time.Millisecond })
	if i < 0 {
		t.Fatalf("no key frame is at %v", position)
	}
	if keys[i].HasPTS {
		return int(time.Duration((keys[i].PTS-keys[0].PTS)&(1<<33-1)) * time.Second / 90000 / encodedFrame)
	}
	return int((keys[i].Shown - keys[0].Shown) / encodedFrame)
}

// keyFrames plays a cut, and expects the source's own pictures, each at the time for its position.
func (f *film) keyFrames(t *testing.T, source []string, cut Cut, pcrPID int) clip {
	t.Helper()
	packets := f.play(t, cut)
	wantRate(t, packets, f.index.Film.BitRate)
	c := f.record(t, cut, packets)
	for _, at := range f.shownAt(t, packets, pcrPID) {
		c.want = append(c.want, source[f.frameOf(t, cut.From+time.Duration(float64(at)*cut.Scale))])
	}
	return c
}

// slowMotion plays a cut, and expects every picture of the source from its start on.
func (f *film) slowMotion(t *testing.T, source []string, cut Cut, pcrPID int) clip {
	t.Helper()
	packets := f.play(t, cut)
	wantRate(t, packets, f.index.Film.BitRate)
	times := f.shownAt(t, packets, pcrPID)
	slices.Sort(times)
	want := source[f.frameOf(t, cut.From):]
	if cut.HasEnd {
		want = want[:(cut.End-cut.From)/encodedFrame-3] // those decoded last may be shown out of turn
	}
	c := f.record(t, cut, packets)
	if c.want, c.spare = want, len(times)-len(want); c.spare < 0 || c.spare > 8 {
		t.Fatalf("%d pictures were sent for %d of the source's", len(times), len(want))
	}
	for i := range want {
		if (times[i] - time.Duration(float64(time.Duration(i)*encodedFrame)/cut.Scale)).Abs() > time.Millisecond {
			t.Fatalf("picture %d is shown at %v", i, times[i])
		}
	}
	return c
}

func TestFFmpegDecodesEveryScale(t *testing.T) {
	for name, options := range map[string]string{
		"H.264": x264, "H.264 open GOP": x264 + ":open-gop=1", "H.265": x265 + ":open-gop=0", "H.265 open GOP": x265, "MPEG-2": mpeg2,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			path, data := filmtest.Encode(t, "film.mp4", longInput+options)
			source := picturesOf(t, "film.mp4", data)
			films := []*film{indexed(t, encoded(t, "film.ts", "-i "+path+" -c copy"))}
			if options != mpeg2 {
				films = append(films, indexed(t, data))
			}
			var clips []clip
			for _, f := range films {
				if !f.canScale(t, Streams(&f.index.Film)) {
					t.Error("the film cannot be scaled")
				}
				for _, scale := range []float64{8, -8, 64, -64, 2, -1, 0.5} {
					cut := f.cut(t, 15*time.Second-time.Duration(math.Copysign(12.5e9, scale)), scale)
					if cut.keysOnly() {
						clips = append(clips, f.keyFrames(t, source, cut, videoPID))
						continue
					}
					cut.End, cut.HasEnd = cut.From+3*time.Second, true
					clips = append(clips, f.slowMotion(t, source, cut, videoPID))
				}
			}
			wantPictures(t, clips...)
		})
	}
}

func TestFFmpegDecodesOtherCodingsInRewind(t *testing.T) {
	for name, options := range map[string]string{
		"CAVLC in slices.mp4":  x264 + ":open-gop=1:cabac=0:slices=3",
		"CAVLC, no pyramid.ts": x264 + ":open-gop=1:cabac=0:b-pyramid=none",
		"interlaced.ts":        x264 + ":open-gop=1:bff=1:slices=2:nal-hrd=cbr:bitrate=400:vbv-maxrate=400:vbv-bufsize=400",
		"no B-frames.mp4":      x264 + ":bframes=0:cqm=jvt",
		"H.265 in slices.mp4":  x265 + ":ctu=16:slices=2:wpp=1:pools=1:repeat-headers=1",
		"MPEG-4 part 2.ts":     "-c:v mpeg4 -q:v 2 -g 8",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			data := encoded(t, name, shortInput+options)
			f := indexed(t, data)
			wantPictures(t, f.keyFrames(t, picturesOf(t, name, data), f.cut(t, time.Minute, -2), videoPID))
		})
	}
}
