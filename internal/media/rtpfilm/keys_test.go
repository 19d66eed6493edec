package rtpfilm

import (
	"errors"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/filmtest"
	"github.com/spancast/spancast/internal/pacer"
	"github.com/spancast/spancast/internal/testtool"
)

// keyFilm makes an MP4 of the given frames, which are all key frames and are some time apart.
func keyFilm(t filmtest.T, bitRate int64, apart time.Duration, frames [][]byte) *film {
	f := new(film)
	w := index.NewWriter(f, "")
	const start = 80 * time.Millisecond
	for i, frame := range frames {
		at := time.Duration(i) * apart
		u := index.Unit{Time: at, Shown: start + at, Duration: apart, Offset: int64(len(f.data)), Size: len(frame), Key: true}
		if err := errors.Join(w.Add(u), w.MarkKey(index.Key{Offset: u.Offset, Size: u.Size})); err != nil {
			t.Fatalf("%v", err)
		}
		f.data = append(f.data, frame...)
	}
	f.finish(t, w, index.Film{
		Container: index.MP4, Start: start, Duration: time.Duration(len(frames)) * apart, BitRate: bitRate, Tracks: []index.Track{h264Track, aacTrack},
	})
	return f
}

func TestKeyFramesAreAsManyAsTheBitRateAllowsAndEachIsWholeInTime(t *testing.T) {
	testtool.Property(t, func(t *rapid.T) {
		const bitRate = 4_000_000
		var frames [][]byte
		for i, size := range rapid.SliceOfN(nalSizes, 1, 80).Draw(t, "sizes") {
			frames = append(frames, sample(4, slice(size, i)))
		}
		apart := rapid.SampledFrom([]time.Duration{frameTime, time.Second, 5 * time.Second}).Draw(t, "apart")
		f, at := keyFilm(t, bitRate, apart, frames), rapid.IntRange(0, len(frames)-1).Draw(t, "from")
		cut := f.cut(t, time.Duration(at)*apart, rapid.SampledFrom([]float64{1.5, 8, 64, -1.0 / 64, -1, -64}).Draw(t, "scale"))
		cut.Streams = Streams(&f.index.Film)
		slices.Reverse(cut.Streams)
		step, last := 1, len(frames)-1
		if cut.Scale < 0 {
			step, last = -1, 0
		}
		if cut.HasEnd = rapid.Bool().Draw(t, "has end"); cut.HasEnd {
			last = rapid.IntRange(min(at, last), max(at, last)).Draw(t, "last")
			cut.End = time.Duration(last)*apart + time.Duration(step)*apart/2
		}

		packets, film := f.play(t, cut), &f.index.Film
		wantRate(t, packets, bitRate)
		end := packets[len(packets)-1].Due + time.Second/4
		if packets[0].Due != film.Start+cut.From || packets[0].Shown != cut.Origin(film) || cut.Position(film, end) != cut.Position(film, 1<<62) {
			t.Fatalf("the packets run from %+v to %+v", packets[0].Packet, packets[len(packets)-1].Packet)
		}
		if packets[len(packets)-1].Size == 1 {
			packets = packets[:len(packets)-1] // the end of sequence
		}
		shown := -time.Hour
		for ; (last-at)*step >= 0; at += step {
			shows := cut.Origin(film) + time.Duration(float64(time.Duration(at)*apart-cut.From)/cut.Scale)
			n := slices.IndexFunc(packets, func(p packet) bool { return (p.Shown - shows).Abs() > time.Microsecond })
			if n < 0 {
				n = len(packets)
			}
			need := time.Duration(len(frames[at])*8) * time.Second / bitRate
			if n == 0 {
				if shows-shown > max(need*11/10, time.Second/12) {
					t.Fatalf("frame %d is left out, with %v to send it in", at, shows-shown)
				}
				continue
			}
			got := h264Frames(t, packets[:n])
			if len(got) != 1 || !slices.Equal(got[0], append(sample(4, sps, pps), frames[at]...)) || packets[0].Track != 1 {
				t.Fatalf("frame %d differs", at)
			}
			if shows-shown < max(need, time.Second/12-time.Microsecond) || packets[0].Due < max(shown, shows-time.Second)-time.Microsecond || packets[n-1].Due > shows {
				t.Fatalf("frame %d, shown at %v after one at %v, is sent from %v to %v", at, shows, shown, packets[0].Due, packets[n-1].Due)
			}
			packets, shown = packets[n:], shows
		}
		if len(packets) > 0 {
			t.Fatalf("%+v is of no frame of the cut", packets[0].Packet)
		}
	})
}

func TestAHugeKeyFrameIsNeverHeldWhole(t *testing.T) {
	f := keyFilm(t, 4_000_000, time.Second, [][]byte{sample(4, slice(8<<20, 0))})
	source, c := f.open(Cut{Scale: 2}), pacer.NewChunk()
	for chunks := 1; source.Fill(c) == nil; chunks++ {
		if c.Reset(); f.read > (chunks+2)*pacer.ChunkSize*13/10 {
			t.Fatalf("%d bytes were read for %d chunks", f.read, chunks)
		}
	}
	if f.read < len(f.data) {
		t.Errorf("only %d bytes were read", f.read)
	}
}

func TestTheSearchForAFrameThatDecodesAloneEnds(t *testing.T) {
	f := keyFilm(t, 4_000_000, time.Second, slices.Repeat([][]byte{sample(4, []byte{0x41, 0x9a, 0x55})}, 10*maxRefusals))
	if packets, err := f.try(t, Cut{Scale: 2}); len(packets) > 0 || !errors.Is(err, errCannotScale) || f.reads > maxRefusals {
		t.Errorf("%d reads gave %d packets and %v", f.reads, len(packets), err)
	}
}

func TestPosition(t *testing.T) {
	const s = time.Second
	film := &index.Film{Container: index.MP4, Start: s, Duration: 60 * s}
	for _, c := range []struct {
		cut         Cut
		after, want time.Duration
	}{
		{Cut{}, 2 * s, 32 * s},
		{Cut{Scale: 8}, 2 * s, 46 * s},
		{Cut{Scale: -8}, 2 * s, 14 * s},
		{Cut{Scale: 0.25}, 2 * s, 30*s + s/2},
		{Cut{Scale: 8}, -s, 30 * s},
		{Cut{Scale: -8}, -s, 30 * s},
		{Cut{Scale: 64}, 1 << 62, 60 * s},
		{Cut{Scale: -64}, 1 << 62, 0},
		{Cut{Scale: 8, End: 40 * s, HasEnd: true}, 2 * s, 40 * s},
		{Cut{Scale: -8, End: 20 * s, HasEnd: true}, 2 * s, 20 * s},
		{Cut{Scale: -8, End: 31 * s, HasEnd: true}, 2 * s, 30 * s},
	} {
		c.cut.From = 30 * s
		if got := c.cut.Position(film, 31*s+c.after); got != c.want {
			t.Errorf("%v into %+v the position is %v, not %v", c.after, c.cut, got, c.want)
		}
	}
}
