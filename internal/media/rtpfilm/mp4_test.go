package rtpfilm

import (
	"bytes"
	"encoding/binary"
	"errors"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/bluenviron/gortsplib/v5/pkg/format/rtph265"
	"github.com/bluenviron/gortsplib/v5/pkg/format/rtpmpeg4audio"
	"github.com/pion/rtp/codecs"
	"pgregory.net/rapid"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/filmtest"
	"github.com/spancast/spancast/internal/pacer"
	"github.com/spancast/spancast/internal/testtool"
)

const frameTime = 40 * time.Millisecond

var (
	sps, pps  = []byte{0x67, 0x64, 0x00, 0x1f, 0xac}, []byte{0x68, 0xee}
	h264Track = index.Track{Codec: index.H264, Video: true, NALLengthSize: 4, ParameterSets: [][]byte{sps, pps}}
	aacTrack  = index.Track{Codec: index.AAC, SampleRate: 48000, Channels: 2, AudioConfig: []byte{0x11, 0x90}}
)

func sample(lengthSize int, nals ...[]byte) (b []byte) {
	for _, nal := range nals {
		b = append(append(b, binary.BigEndian.AppendUint32(nil, uint32(len(nal)))[4-lengthSize:]...), nal...)
	}
	return b
}

func slice(size, seed int) []byte { return append([]byte{0x65}, noise(size-1, seed)...) }

// oneTrack makes a film of samples that each last frameTime. adjust, unless nil, may change their units.
func oneTrack(t filmtest.T, track index.Track, samples [][]byte, adjust func(int, *index.Unit)) *film {
	var data []byte
	units := make([]index.Unit, len(samples))
	for i, s := range samples {
		at := time.Duration(i) * frameTime
		units[i] = index.Unit{Time: at, Shown: at, Duration: frameTime, Offset: int64(len(data)), Size: len(s)}
		if data = append(data, s...); adjust != nil {
			adjust(i, &units[i])
		}
	}
	return newFilm(t, index.Film{Container: index.MP4, Tracks: []index.Track{track}}, units, data)
}

// movie makes 4 Mbit/s of pictures and sound, which take turns in the file every so many frames.
func movie(t filmtest.T, frames, run int) *film {
	picture, sound := sample(4, slice(19_000, 0)), noise(340, 1)
	var data []byte
	var units []index.Unit
	for i := range frames {
		if i%run == 0 {
			data = append(append(data, bytes.Repeat(picture, run)...), bytes.Repeat(sound, 2*run)...)
		}
		at, sounds := time.Duration(i)*frameTime, len(data)-2*run*len(sound)
		units = append(units, index.Unit{
			Time: at, Shown: at, Duration: frameTime, Offset: int64(sounds - (run-i%run)*len(picture)), Size: len(picture), Key: i%25 == 0,
		})
		for half := range 2 {
			at := at + time.Duration(half)*frameTime/2
			units = append(units, index.Unit{
				Time: at, Shown: at, Duration: frameTime / 2, Offset: int64(sounds + (i%run*2+half)*len(sound)), Size: len(sound), Track: 1, Key: true,
			})
		}
	}
	return newFilm(t, index.Film{Container: index.MP4, Tracks: []index.Track{h264Track, aacTrack}}, units, data)
}

// h264Frames returns the frames that pion finds in packets, in the form of samples.
func h264Frames(t filmtest.T, packets []packet) (frames [][]byte) {
	var frame []byte
	depacketiser := codecs.H264Packet{IsAVC: true}
	for _, p := range packets {
		nal, err := depacketiser.Unmarshal(p.payload)
		if err != nil {
			t.Fatalf("pion refuses %+v: %v", p.Packet, err)
		}
		if frame = append(frame, nal...); p.Marker {
			frames, frame = append(frames, frame), nil
		}
	}
	return frames
}

// nalSizes favours the edges of a packet, of a fragment and of a chunk.
var nalSizes = rapid.OneOf(
	rapid.IntRange(3, 200), rapid.IntRange(pacer.MaxPayload-3, pacer.MaxPayload+3),
	rapid.IntRange(2*pacer.MaxPayload-8, 2*pacer.MaxPayload), rapid.IntRange(60_000, 65_535),
)

func TestPionReadsOurH264(t *testing.T) {
	testtool.Property(t, func(t *rapid.T) {
		track := h264Track
		track.NALLengthSize = rapid.SampledFrom([]int{2, 4}).Draw(t, "length size")
		var samples, want [][]byte
		for _, sizes := range rapid.SliceOfN(rapid.SliceOfN(nalSizes, 1, 4), 1, 6).Draw(t, "sizes") {
			var nals [][]byte
			for i, size := range sizes {
				nals = append(nals, slice(size, i))
			}
			samples, want = append(samples, sample(track.NALLengthSize, nals...)), append(want, sample(4, nals...))
		}
		want[0] = append(sample(4, sps, pps), want[0]...)
		if got := h264Frames(t, oneTrack(t, track, samples, nil).play(t, Cut{})); !reflect.DeepEqual(got, want) {
			t.Fatalf("%d of %d frames came, or they differ", len(got), len(want))
		}
	})
}

func TestGortsplibReadsOurH265(t *testing.T) {
	testtool.Property(t, func(t *rapid.T) {
		nal := func(nalType byte, size int) []byte {
			return append([]byte{nalType<<1 | 1, 0x0a}, noise(size-2, size)...)
		}
		sets := [][]byte{nal(h265VPS, 20), nal(h265SPS, nalSizes.Draw(t, "SPS")), nal(h265PPS, 6)}
		var samples [][]byte
		var want, got [][][]byte
		for _, size := range rapid.SliceOfN(nalSizes, 1, 6).Draw(t, "sizes") {
			want = append(want, [][]byte{nal(h265Delimiter, 3), nal(19, size)})
			// Dolby Vision ends each sample with a unit of type 62, which RTP cannot carry.
			samples = append(samples, sample(4, nal(h265Delimiter, 3), nal(19, size), nal(62, 30)))
		}
		want[0] = slices.Insert(want[0], 1, sets...)
		var decoder rtph265.Decoder
		_ = decoder.Init()
		for i, p := range oneTrack(t, index.Track{Codec: index.H265, NALLengthSize: 4, ParameterSets: sets}, samples, nil).play(t, Cut{}) {
			if frame, err := decoder.Decode(p.rtp(i)); err == nil {
				got = append(got, frame)
			} else if !errors.Is(err, rtph265.ErrMorePacketsNeeded) {
				t.Fatal(err)
			}
		}
		if !reflect.DeepEqual(got, want) {
			t.Fatalf("%d of %d frames came, or they differ", len(got), len(want))
		}
	})
}

func TestGortsplibReadsOurAAC(t *testing.T) {
	const apart = aacSamples * time.Second / 48000
	sizes := rapid.OneOf(rapid.IntRange(1, 400), rapid.IntRange(695, 700), rapid.IntRange(1390, 1396), rapid.Just(aacMaxFrame+1))
	joined := false
	testtool.Property(t, func(t *rapid.T) {
		var samples [][]byte
		for i, size := range rapid.SliceOfN(sizes, 1, 200).Draw(t, "sizes") {
			samples = append(samples, noise(size, i))
		}
		gapAt, end := rapid.IntRange(0, len(samples)).Draw(t, "gap"), rapid.IntRange(1, len(samples)).Draw(t, "end")
		timeOf := func(i int) time.Duration { return time.Duration(i+min(max(i-gapAt, 0), 1)) * apart }
		f := oneTrack(t, aacTrack, samples, func(i int, u *index.Unit) { u.Time, u.Shown, u.Duration = timeOf(i), timeOf(i), apart })
		decoder := rtpmpeg4audio.Decoder{SizeLength: 13, IndexLength: 3, IndexDeltaLength: 3}
		_ = decoder.Init()
		next := 0
		skipOversized := func() {
			for next < end && len(samples[next]) > aacMaxFrame {
				next++
			}
		}
		for i, p := range f.play(t, Cut{End: timeOf(end) - time.Millisecond, HasEnd: true}) {
			frames, err := decoder.Decode(p.rtp(i))
			testtool.Must(t, err)
			for n, frame := range frames {
				if skipOversized(); next == end || !bytes.Equal(frame, samples[next]) || (p.Shown+time.Duration(n)*apart-timeOf(next)).Abs() > 2*time.Microsecond {
					t.Fatalf("frame %d of %+v is not frame %d of the film", n, p.Packet, next)
				}
				next, joined = next+1, joined || n == aacJoined-1
			}
		}
		if skipOversized(); next != end {
			t.Fatalf("%d of %d frames came", next, end)
		}
	})
	if !joined {
		t.Error("no packet was full of frames")
	}
}

// gortsplib is no check of this: against RFC 3640 §3.2.1.1, it wants the size of the fragment.
func TestEachFragmentOfAACGivesTheSizeOfTheWholeFrame(t *testing.T) {
	want := noise(3000, 0)
	var got []byte
	for i, p := range oneTrack(t, aacTrack, [][]byte{want}, nil).play(t, Cut{}) {
		if got = append(got, p.payload[4:]...); binary.BigEndian.Uint32(p.payload) != 16<<16|3000<<3 || p.Marker != (i == 2) {
			t.Errorf("fragment %d is %+v, and starts % x", i, p.Packet, p.payload[:4])
		}
	}
	if !bytes.Equal(got, want) {
		t.Error("the frame differs")
	}
}

func TestAPictureIsSpreadOverItsTimeAndSoundDoesNotWaitForIt(t *testing.T) {
	var pictures []packet
	for _, p := range movie(t, 1, 1).play(t, Cut{}) {
		if p.Track == 0 {
			pictures = append(pictures, p)
		} else if p.Due != p.Shown {
			t.Errorf("the sound of %v is due at %v", p.Shown, p.Due)
		}
	}
	for i, p := range pictures[2:] {
		if want := frameTime * time.Duration(i*1398) / 19_000; (p.Due-want).Abs() > 50*time.Microsecond || p.Shown != 0 {
			t.Errorf("fragment %d, due at %v, is %+v", i, want, p.Packet)
		}
	}
}

func TestAStillIsNotSpreadOverAllItsTime(t *testing.T) {
	f := oneTrack(t, h264Track, [][]byte{sample(4, slice(300_000, 0))}, func(_ int, u *index.Unit) { u.Duration = time.Minute })
	if packets := f.play(t, Cut{}); packets[len(packets)-1].Due > maxSpread {
		t.Errorf("the last packet is due at %v", packets[len(packets)-1].Due)
	}
}

func TestOnlyTheStreamsOfTheCutAreSent(t *testing.T) {
	f := movie(t, 50, 25)
	packets := f.play(t, Cut{Streams: Streams(&f.index.Film)[1:], End: time.Second, HasEnd: true})
	if len(packets) != 50 || slices.ContainsFunc(packets, func(p packet) bool { return p.Track != 0 || p.Size != 344 }) {
		t.Errorf("%d packets came, or some are not sound", len(packets))
	}
}

func TestASeekStartsWithParameterSetsAndAKeyFrameAndDropsItsLeadingPictures(t *testing.T) {
	shown := []int{2, 3, 6, 4, 5, 8, 7}
	samples := make([][]byte, len(shown))
	for i := range samples {
		samples[i] = sample(4, slice(10, i))
	}
	packets := oneTrack(t, h264Track, samples, func(i int, u *index.Unit) { u.Shown, u.Key = time.Duration(shown[i])*frameTime, i == 2 }).play(t, Cut{Unit: 1})
	want := [][]byte{append(sample(4, sps, pps), samples[2]...), samples[5], samples[6]}
	if got := h264Frames(t, packets); !reflect.DeepEqual(got, want) {
		t.Errorf("the frames are % x", got)
	}
	if last := packets[len(packets)-1]; last.Due != 6*frameTime || last.Shown != 7*frameTime {
		t.Errorf("the B-frame is %+v", last.Packet)
	}
}

func TestTheDamagedPartOfASampleIsSkipped(t *testing.T) {
	good, overrun := sample(4, slice(10, 0)), sample(4, slice(10, 1))[:9]
	samples := [][]byte{overrun, {0xff}, slices.Concat(sample(4, nil), good, overrun), good}
	want := [][]byte{append(sample(4, sps, pps), good...), good}
	if got := h264Frames(t, oneTrack(t, h264Track, samples, nil).play(t, Cut{})); !reflect.DeepEqual(got, want) {
		t.Errorf("the frames are % x", got)
	}
}

// FuzzAnyIndexOfAnyFile takes five bytes of layout for a unit, which may lie anywhere or nowhere.
func FuzzAnyIndexOfAnyFile(f *testing.F) {
	f.Add(byte(0), []byte{0, 0, 14, 9, 0, 1, 3, 200, 1, 2}, sample(4, slice(10, 0), slice(3000, 1)))
	f.Add(byte(7), []byte{0, 0, 255, 9, 4, 1, 3, 200, 1, 2}, noise(3000, 0))
	f.Fuzz(func(t *testing.T, kind byte, layout, data []byte) {
		sets := [][]byte{data[:len(data)/2], data[len(data)/2:], nil}
		described := index.Film{Container: index.MP4, PacketStride: 192, Tables: data, Tracks: []index.Track{
			{Codec: index.H264, NALLengthSize: 4 - int(kind%5), ParameterSets: sets},
			{Codec: index.H265, NALLengthSize: 4 - int(kind%5), ParameterSets: sets},
			aacTrack, {Codec: "other"},
		}}
		if kind%8 == 7 {
			described.Container = index.TS
		}
		var units []index.Unit
		var at time.Duration
		for ; len(layout) >= 5; layout = layout[5:] {
			at += time.Duration(layout[0]) * time.Millisecond
			units = append(units, index.Unit{
				Time: at, Shown: at, Offset: int64(layout[1]), Size: 1 + int(layout[2])<<(layout[4]>>4),
				Duration: time.Duration(layout[3]) * time.Millisecond, Track: int(layout[4] & 3), Key: layout[4]&4 != 0,
			})
		}
		film := newFilm(t, described, units, data)
		_, _ = film.try(t, Cut{Unit: int64(kind >> 7)})
		if _, err := Describe(&film.index.Film, About{Name: string(data)}); err != nil {
			t.Fatal(err)
		}
	})
}
