package mp4

import (
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/filmtest"
	"github.com/spancast/spancast/internal/testtool"
)

func drawTrack(t *rapid.T, track *testTrack) *testTrack {
	track.timescale = rapid.SampledFrom([]int{1000, 12800, 44100, 90000, 10_000_000}).Draw(t, "timescale")
	track.perChunk = rapid.IntRange(1, 9).Draw(t, "samples a chunk")
	track.sizeBits = rapid.SampledFrom([]int{0, 4, 8, 16}).Draw(t, "size bits")
	track.wideOffsets = rapid.Bool().Draw(t, "co64")
	track.samples = rapid.SliceOfN(rapid.Custom(func(t *rapid.T) testSample {
		s := testSample{size: rapid.IntRange(1, 15).Draw(t, "size"), length: rapid.IntRange(1, 4000).Draw(t, "length"), key: true}
		if track.handler == "vide" {
			s.lag, s.key = rapid.IntRange(0, 8000).Draw(t, "lag"), rapid.Bool().Draw(t, "key")
		}
		return s
	}), 1, 40).Draw(t, "samples")
	return track
}

// units is what the index should hold for a track with no edit list.
func (t *testTrack) units(track int) (units []index.Unit) {
	at := func(ticks int) time.Duration { return time.Duration(ticks*1e6/t.timescale) * time.Microsecond }
	decode := 0
	for i, s := range t.samples {
		units = append(units, index.Unit{
			Time: at(decode), Duration: at(decode+s.length) - at(decode), Shown: at(decode + s.lag),
			Offset: int64(t.offsets[i]), Size: s.size, Track: track, Key: s.key,
		})
		decode += s.length
	}
	return units
}

func TestEveryLayoutGivesTheSamplesThatWereWritten(t *testing.T) {
	testtool.Property(t, func(t *rapid.T) {
		tracks := []*testTrack{drawTrack(t, video(0))}
		for range rapid.IntRange(0, 2).Draw(t, "sound tracks") {
			tracks = append(tracks, drawTrack(t, sound(0)))
		}
		perFragment := rapid.IntRange(1, 12).Draw(t, "samples a fragment")
		for name, build := range map[string]func(...*testTrack) []byte{
			"plain":      plain,
			"open-ended": openEnded,
			"fragmented": func(tracks ...*testTrack) []byte { return fragmented(perFragment, tracks...) },
		} {
			film := parser.Index(t, build(tracks...))
			for i, track := range tracks {
				if got, want := film.Track(i), track.units(i); !slices.Equal(got, want) {
					t.Fatalf("%s: track %d is\n%+v, want\n%+v", name, i, got, want)
				}
			}
		}
	})
}

func seeds() [][]byte {
	compact := video(9).edited(100, -1, atSpeed, 300, 40, atSpeed)
	compact.sizeBits, compact.wideOffsets = 4, true
	return [][]byte{
		plain(video(12), sound(12)),
		openEnded(compact),
		fragmented(2, video(4), sound(4)),
		plain(sound(2).coded(soundEntry("mp4a", 0x40, 0x11, 0x80, 0x04, 0xc4, 0x00, 0x00, 0x20, 0x00))),
		plain(inBand(index.H264)),
		plain(inBand(index.H265)),
	}
}

// Parser.Try holds the assertions of the next two tests.

func TestADamagedFileIsIndexedOrRefused(t *testing.T) {
	for _, seed := range seeds() {
		testtool.Property(t, func(t *rapid.T) { parser.Try(t, filmtest.Damage(t, seed)) })
	}
}

func FuzzIndex(f *testing.F) {
	for _, seed := range seeds() {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, data []byte) { parser.Try(t, data) })
}

func TestEveryTruncationIsRefused(t *testing.T) {
	for _, whole := range [][]byte{plain(video(6)), openEnded(video(6)), fragmented(6, video(6))} {
		for size := range len(whole) {
			if _, reason := parser.Try(t, whole[:size]); reason == "" {
				t.Fatalf("the first %d of %d bytes were accepted", size, len(whole))
			}
		}
	}
}
