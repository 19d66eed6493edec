package mp4

import (
	"bytes"
	"context"
	"errors"
	"reflect"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/filmtest"
	"github.com/spancast/spancast/internal/media/internal/source"
)

const ms = time.Millisecond

func TestEditLists(t *testing.T) {
	reordered := func() *testTrack {
		track := video(100)
		for i := range track.samples {
			track.samples[i].lag = 80
		}
		return track
	}
	wide := boxOf("edts", boxOf("elst", u32(1<<24, 2), u64(500), u64(-1), u32(atSpeed), u64(4000), u64(0), u32(atSpeed)))
	for name, c := range map[string]struct {
		video, sound           *testTrack
		firstVideo, firstSound time.Duration // as positions
		frames                 int           // of video
		duration               time.Duration
		notes                  []string
	}{
		"late sound":           {video(100), sound(200).edited(500, -1, atSpeed, 4000, 0, atSpeed), 0, 500 * ms, 100, 4500 * ms, nil},
		"version 1":            {video(100), sound(200).with("edts", wide), 0, 500 * ms, 100, 4500 * ms, nil},
		"B-frames and priming": {reordered().edited(4000, 80, atSpeed), sound(201).edited(4000, 960, atSpeed), 0, -20 * ms, 100, 4000 * ms, nil},
		"B-frames and no list": {reordered(), sound(200), 80 * ms, 0, 100, 4080 * ms, nil},
		"both late":            {video(100).edited(900, -1, atSpeed, 4000, 0, atSpeed), sound(200).edited(1000, -1, atSpeed, 4000, 0, atSpeed), 0, 100 * ms, 100, 4100 * ms, nil},
		"trimmed at both ends": {video(100).edited(1000, 2200, atSpeed), sound(200).edited(1000, 2200*48, atSpeed), -200 * ms, -500 * ms, 30, 1000 * ms, nil},
		"split with no cut":    {video(100).edited(1000, 0, atSpeed, 3000, 1000, atSpeed), sound(200), 0, 0, 100, 4000 * ms, nil},
		"no length":            {video(100).edited(0, 0, atSpeed), sound(200), 0, 0, 100, 4000 * ms, nil},
		"a cut":                {video(100).edited(1000, 0, atSpeed, 1000, 3000, atSpeed), sound(200), 0, 0, 100, 4000 * ms, []string{"cuts"}},
		"double speed":         {video(100).edited(2000, 0, 2*atSpeed), sound(200), 0, 0, 100, 4000 * ms, []string{"speed"}},
	} {
		t.Run(name, func(t *testing.T) {
			film := parser.Index(t, plain(c.video, c.sound))
			film.WantNotes(t, c.notes...)
			video, sound := film.Track(0), film.Track(1)
			if v, s := video[0].Shown-film.Start, sound[0].Shown-film.Start; v != c.firstVideo || s != c.firstSound {
				t.Errorf("video starts at %v and sound at %v, want %v and %v", v, s, c.firstVideo, c.firstSound)
			}
			if len(video) != c.frames || !video[0].Key || film.Duration != c.duration {
				t.Errorf("%d frames from %+v last %v, want %d from a key frame to last %v", len(video), video[0], film.Duration, c.frames, c.duration)
			}
		})
	}
}

func TestNoFrameIsShownBeforeItIsDecoded(t *testing.T) {
	track := video(3)
	track.samples[1].lag, track.samples[2].lag = 40, -40
	for _, file := range [][]byte{plain(track), fragmented(2, track)} {
		film := parser.Index(t, file)
		var got []time.Duration
		for _, u := range film.Units {
			got = append(got, u.Time, u.Shown-film.Start)
		}
		if want := []time.Duration{0, 0, 40 * ms, 80 * ms, 80 * ms, 40 * ms}; !slices.Equal(got, want) || film.Start != 40*ms {
			t.Errorf("from a start of %v, times and positions are %v, want %v", film.Start, got, want)
		}
	}
}

func TestFragmentTimesMayCountFrom1970(t *testing.T) {
	v, s := video(50), sound(100)
	v.firstDecode, s.firstDecode = 1_800_000_000*1000, 1_800_000_000*48000+4800
	film := parser.Index(t, fragmented(10, v, s))
	if first := film.Track(1)[0]; film.Start != 0 || film.Duration != 2100*ms || first.Shown != 100*ms {
		t.Errorf("the film runs from %v for %v, and its sound starts at %v", film.Start, film.Duration, first.Shown)
	}
}

func TestFragmentsWhoseTimeStartsOverPlayInTurn(t *testing.T) {
	file := fragmented(10, video(50))
	film := parser.Index(t, slices.Concat(file, file[len(initOf(video(0))):]))
	film.WantNotes(t, "start over")
	if len(film.Units) != 100 || film.Units[50].Time != 2*time.Second || film.Duration != 4*time.Second {
		t.Errorf("%d units last %v", len(film.Units), film.Duration)
	}
}

func TestEmptySamplesOnlyTakeTime(t *testing.T) {
	track := video(3)
	track.samples[1].size = 0
	if units := parser.Index(t, plain(track)).Units; len(units) != 2 || units[1].Time != 80*ms {
		t.Errorf("the units are %+v", units)
	}
}

func TestAFrameOfNoLengthLastsUntilTheNextFragment(t *testing.T) {
	before, after := video(2), video(2)
	before.samples[1].length, after.firstDecode = 0, 80
	film := parser.Index(t, slices.Concat(fragmented(2, before), fragmented(2, after)[len(initOf(after)):]))
	if u := film.Units[1]; u.Duration != 40*ms {
		t.Errorf("the unit is %+v", u)
	}
}

func TestChannelsAreCountedFromTheConfiguration(t *testing.T) {
	// Seven channels have no number of their own, and take a program_config_element.
	for _, channels := range []int{6, 7, 8} {
		_, data := filmtest.Encode(t, "sound.mp4", filmtest.Sound+"-t 0.1 -ac "+strconv.Itoa(channels))
		if got := parser.Index(t, data).Tracks[0].Channels; got != channels {
			t.Errorf("%d channels, want %d", got, channels)
		}
	}
}

func TestWithoutKeyFramesThereIsAStartPointEverySecond(t *testing.T) {
	for _, track := range []*testTrack{sound(150), video(75).with("stss", listOf("stss", 1))} {
		keys := parser.Index(t, plain(track)).Keys
		if len(keys) != 3 || keys[2].Shown != 2*time.Second || keys[2].Size != 0 {
			t.Errorf("%s: the keys are %+v", track.handler, keys)
		}
	}
}

var inBandSets = map[index.Codec][][]byte{
	index.H264: {anSPS, aPPS},
	index.H265: {{0x40, 1}, {0x42, 1}, {0x44, 1}},
}

// inBand has its parameter sets, backwards, in its second frame, which is its first key frame.
func inBand(codec index.Codec) *testTrack {
	track := video(2).coded(videoEntry("avc3", boxOf("avcC", []byte{1, 66, 0, 30, 0xfd, 0xe0, 0})))
	delimiter, slice := []byte{0x09, 0x10}, []byte{0x65, 0x88}
	if codec == index.H265 {
		track.coded(videoEntry("hev1", boxOf("hvcC", make([]byte, 21), []byte{0xfd, 0})))
		delimiter, slice = []byte{0x46, 1}, []byte{0x26, 1}
	}
	frame := prefixed(delimiter)
	for _, set := range slices.Backward(inBandSets[codec]) {
		frame = append(frame, prefixed(set)...)
	}
	frame = append(frame, prefixed(slice)...)
	track.samples[0].key = false
	track.samples[1] = testSample{size: len(frame), length: 40, key: true, content: frame}
	return track
}

func TestParameterSetsComeFromTheFirstKeyFrame(t *testing.T) {
	for codec, sets := range inBandSets {
		want := index.Track{Codec: codec, Video: true, Language: "fra", Width: 320, Height: 180, ParameterSets: sets, NALLengthSize: 2, InBand: true}
		for _, file := range [][]byte{plain(inBand(codec)), fragmented(1, inBand(codec))} {
			if got := parser.Index(t, file).Tracks[0]; !reflect.DeepEqual(got, want) {
				t.Errorf("the track is %+v, want %+v", got, want)
			}
		}
	}
}

func TestTracksThatCannotBeStreamedAreLeftOut(t *testing.T) {
	holding := func(handler string) *testTrack {
		track := sound(2)
		track.handler = handler
		return track
	}
	disabled := video(5).coded(videoEntry("av01"))
	disabled.disabled = true
	for words, extra := range map[string]*testTrack{
		"holds subtitles":                holding("sbtl"),
		"holds a timecode":               holding("tmcd"),
		"neither sound nor video":        holding("\x00\xff\n?"),
		"coded as AC-3":                  sound(5).coded(soundEntry("ac-3", 0)),
		"coded as MP3":                   sound(5).coded(soundEntry("mp4a", 0x6b)),
		"audio object type 1":            sound(5).coded(soundEntry("mp4a", 0x40, 0x09, 0x90)),
		"AAC with no configuration":      sound(5).coded(soundEntry("mp4a", 0x40)),
		"is encrypted":                   sound(5).coded(soundEntry("enca", 0x40, 0x11, 0x90)),
		"cover art that is coded as PNG": video(1).coded(videoEntry("png ")),
		"chapter pictures":               video(5).with("tref", boxOf("tref", boxOf("chap", u32(1)))),
		"coded as AV1":                   disabled,
		"has no samples":                 video(0),
		"shows none":                     sound(5).edited(1000, 96000, atSpeed),
	} {
		t.Run(words, func(t *testing.T) {
			film := parser.Index(t, plain(extra, sound(10), video(5)))
			film.WantNotes(t, words)
			if len(film.Tracks) != 2 || film.Tracks[0].Codec != index.H264 || film.Tracks[1].Channels != 2 || len(film.Units) != 15 {
				t.Errorf("%d units of the tracks %+v, want 15 with the video first", len(film.Units), film.Tracks)
			}
		})
	}
}

// farFile has a run of zeros between its head and its tail.
type farFile struct {
	head, tail []byte
	tailAt     int64
}

func (f farFile) ReadAt(b []byte, offset int64) (int, error) {
	clear(b)
	copy(b, f.head[min(offset, int64(len(f.head))):])
	copy(b[min(max(f.tailAt-offset, 0), int64(len(b))):], f.tail[max(offset-f.tailAt, 0):])
	return len(b), nil
}

// lastUnit keeps only what a long film ends with.
type lastUnit struct {
	index.Unit
	units, keys int
}

func (l *lastUnit) Add(u index.Unit) error {
	l.Unit, l.units = u, l.units+1
	return nil
}

func (l *lastUnit) MarkKey(index.Key) error {
	l.keys++
	return nil
}

func (*lastUnit) AddRun(index.Run) error { return nil }

func TestASixHourTitleBeyondFourGiB(t *testing.T) {
	const seconds, base = 6 * 3600, 5 << 30
	track := video(seconds * 25)
	// At this time scale the ticks pass 32 bits within minutes.
	track.timescale, track.wideOffsets = 10_000_000, true
	for i := range track.samples {
		track.samples[i].length = 400_000
	}
	data, moov := plainParts(base, track)
	end := base + len(data)
	file := farFile{head: slices.Concat(u32(1), []byte("mdat"), u64(end)), tail: moov, tailAt: int64(end)}
	var last lastUnit
	film, err := Index(source.NewFile(t.Context(), file, int64(end+len(moov))), &last)
	if err != nil {
		t.Fatal(err)
	}
	if film.Duration != 6*time.Hour || last.Time != 6*time.Hour-40*ms || last.Offset+int64(last.Size) != int64(end) || last.units != seconds*25 || last.keys != seconds {
		t.Errorf("the film lasts %v and ends with %+v", film.Duration, last)
	}
}

func TestMemoryStaysFlat(t *testing.T) {
	parser.WantFlatMemory(t, plain(video(5000), sound(10_000)), plain(video(50_000), sound(100_000)))
	parser.WantFlatMemory(t, fragmented(5, video(1000), sound(1000)), fragmented(5, video(20_000), sound(20_000)))
}

type cancelling struct {
	filmtest.Discard
	cancel func()
}

func (c cancelling) Add(index.Unit) error {
	c.cancel()
	return nil
}

func TestIndexingStopsWhenTheTablesNeedNoMoreReads(t *testing.T) {
	track := sound(20_000)
	track.perChunk = len(track.samples)
	data := plain(track)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	if _, err := Index(source.NewFile(ctx, bytes.NewReader(data), int64(len(data))), cancelling{cancel: cancel}); !errors.Is(err, context.Canceled) {
		t.Errorf("the error is %v", err)
	}
}
