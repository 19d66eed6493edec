package ts

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/spancast/spancast/internal/media/internal/filmtest"
	"github.com/spancast/spancast/internal/testtool"
)

const (
	picturePID, soundPID = 0x100, 0x102
	// soundTime is the length of a frame of AAC at 32 kHz.
	soundTime = 32 * time.Millisecond
)

// mux builds a stream of H.264 and AAC, whose frames hold whatever they are given.
type mux struct {
	data     []byte
	counters map[int]byte
	// repeats sends every packet twice.
	repeats bool
}

func newMux() *mux {
	m := &mux{counters: map[int]byte{}}
	m.data = slices.Concat(patOf(1, 0x101), sectionPackets(0x101, pmtOf(1, picturePID, entryOf(0x1b, picturePID), entryOf(0x0f, soundPID))))
	return m
}

// send adds a PES packet, which has no time stamp when at is negative.
func (m *mux) send(pid int, at time.Duration, payload []byte) {
	header := []byte{0, 0, 1, 0xe0, 0, 0, 0x80, 0, 0}
	if at >= 0 {
		header = pesOf(at)
	}
	for p := range slices.Chunk(packetsOf(pid, append(header, payload...), 184), packetSize) {
		p[3] |= m.counters[pid] & 0xf
		m.counters[pid]++
		if m.data = append(m.data, p...); m.repeats {
			m.data = append(m.data, p...)
		}
	}
}

func adtsOf(body []byte, withCRC bool) []byte {
	header := []byte{0xff, 0xf1, 0x54, 0x40, 0, 0, 0xfc}
	if withCRC {
		header = append(header, 0, 0)
		header[1] = 0xf0
	}
	size := len(header) + len(body)
	header[4], header[5] = byte(size>>3), byte(size<<5)|0x1f
	return append(header, body...)
}

// pictureOf returns an access unit, and the sample that it should become.
func pictureOf(key bool, body []byte) (unit, sample []byte) {
	head, slice := "\x00\x00\x00\x01\x09\x10", append([]byte{0x41, 0x9a}, body...)
	if key {
		head, slice[0] = head+"\x00\x00\x01\x67\x42\x00\x1e\x00\x00\x01\x68\xce", 0x65
	}
	return slices.Concat([]byte(head), startCode, slice), append(be.AppendUint32(nil, uint32(len(slice))), slice...)
}

// samplesOf reads each run of a track by itself, and checks it against its record.
func samplesOf(t filmtest.T, film filmtest.Film, data []byte, track int) (samples []Sample) {
	t.Helper()
	for _, run := range film.Runs {
		if run.Track != track {
			continue
		}
		var size int64
		err := NewFrameReader(bytes.NewReader(data), run.To, &film.Film, track, func(s Sample) error {
			s.Data, size = bytes.Clone(s.Data), size+int64(len(s.Data))
			samples = append(samples, s)
			return nil
		}).Read(run)
		if err != nil || size > run.Bytes {
			t.Fatalf("the run %+v gives %d bytes and the error %v", run, size, err)
		}
	}
	return samples
}

func wantSamples(t filmtest.T, got []Sample, want [][]byte, step time.Duration) {
	t.Helper()
	if len(got) != len(want) {
		t.Fatalf("%d of %d frames", len(got), len(want))
	}
	for i, s := range got {
		if !bytes.Equal(s.Data, want[i]) || s.Time-got[0].Time != time.Duration(i)*step {
			t.Fatalf("frame %d is %+v, want %v", i, s, want[i])
		}
	}
}

func TestFramesSurviveAnyDivisionIntoPESPackets(t *testing.T) {
	testtool.Property(t, func(t *rapid.T) {
		m := newMux()
		m.repeats = rapid.Bool().Draw(t, "repeats")
		body := func(i int) []byte { return bytes.Repeat([]byte{byte(2 + i)}, rapid.IntRange(1, 400).Draw(t, "size")) }
		var pictures, sounds [][]byte
		var tail []byte
		for i := range 60 {
			unit, sample := pictureOf(i%25 == 0, body(i))
			// The end of a picture may have a packet of its own, or open that of the next.
			cut := len(unit) - rapid.IntRange(0, len(sample)-6).Draw(t, "tail")
			m.send(picturePID, time.Duration(i)*frameTime, slices.Concat(tail, unit[:cut]))
			if tail = unit[cut:]; i == 59 || rapid.Bool().Draw(t, "apart") {
				m.send(picturePID, -1, tail)
				tail = nil
			}
			pictures = append(pictures, sample)
		}
		var stream []byte
		var starts []int
		for i := range 80 {
			sounds, starts = append(sounds, body(i)), append(starts, len(stream))
			stream = append(stream, adtsOf(sounds[i], rapid.Bool().Draw(t, "CRC"))...)
		}
		for from := 0; from < len(stream); {
			to, at := min(from+rapid.IntRange(1, 2000).Draw(t, "PES"), len(stream)), time.Duration(-1)
			if i, _ := slices.BinarySearch(starts, from); i < len(starts) && starts[i] < to {
				at = time.Duration(i) * soundTime
			}
			m.send(soundPID, at, stream[from:to])
			from = to
		}
		film := parser.Index(t, m.data)
		wantSamples(t, samplesOf(t, film, m.data, 0), pictures, frameTime)
		wantSamples(t, samplesOf(t, film, m.data, 1), sounds, soundTime)
	})
}

// part sends both tracks from a time on, for so many times 160 ms. The sound is so much later.
func (m *mux) part(start, late time.Duration, beats int, soundFirst bool) {
	for beat := range beats {
		at := start + time.Duration(beat)*4*frameTime
		sendSound := func() { m.send(soundPID, at+late, bytes.Repeat(adtsOf([]byte{7}, false), 5)) }
		if soundFirst {
			sendSound()
		}
		for i := range 4 {
			unit, _ := pictureOf(i == 0, nil)
			m.send(picturePID, at+time.Duration(i)*frameTime, unit)
		}
		if !soundFirst {
			sendSound()
		}
	}
}

func TestSoundAndPictureStayTogetherAcrossBreaks(t *testing.T) {
	testtool.Property(t, func(t *rapid.T) {
		m := newMux()
		var lates []time.Duration
		for range rapid.IntRange(1, 5).Draw(t, "parts") {
			start := rapid.SampledFrom([]time.Duration{time.Minute, time.Hour, wrapTime - time.Second}).Draw(t, "start")
			late, beats := time.Duration(rapid.IntRange(-300, 300).Draw(t, "late"))*ms, rapid.IntRange(10, 40).Draw(t, "beats")
			m.part(start, late, beats, rapid.Bool().Draw(t, "sound first"))
			lates = append(lates, slices.Repeat([]time.Duration{late}, beats)...)
		}
		film := parser.Index(t, m.data)
		pictures, sounds := samplesOf(t, film, m.data, 0), samplesOf(t, film, m.data, 1)
		if len(pictures) != 4*len(lates) || len(sounds) != 5*len(lates) {
			t.Fatalf("%d pictures and %d frames of sound in %d beats", len(pictures), len(sounds), len(lates))
		}
		for beat, late := range lates {
			if got := sounds[5*beat].Shown - pictures[4*beat].Shown; got != late {
				t.Fatalf("at beat %d the sound is %v late, want %v", beat, got, late)
			}
		}
		for _, samples := range [][]Sample{pictures, sounds} {
			for i, s := range samples[1:] {
				if step := s.Time - samples[i].Time; step < soundTime || step > 6*time.Second {
					t.Fatalf("frame %d comes %v after the one before", i+1, step)
				}
			}
		}
	})
}

func TestOneWrongStampDoesNotPartSoundFromPicture(t *testing.T) {
	for _, wrong := range []time.Duration{0, 25 * time.Second, time.Hour} {
		m := newMux()
		m.part(20*time.Second, 0, 5, false)
		unit, _ := pictureOf(false, nil)
		m.send(picturePID, wrong, unit)
		m.part(20800*ms, 0, 50, false)
		film := parser.Index(t, m.data)
		pictures, sounds := samplesOf(t, film, m.data, 0), samplesOf(t, film, m.data, 1)
		if late := sounds[len(sounds)-5].Shown - pictures[len(pictures)-4].Shown; late != 0 || len(pictures) != 221 || len(sounds) != 275 {
			t.Errorf("after a stamp of %v, %d frames of sound end %v later than %d pictures", wrong, len(sounds), late, len(pictures))
		}
	}
}

func TestAFrameOfSoundThatIsCutShortCostsNoOther(t *testing.T) {
	m, body := newMux(), bytes.Repeat([]byte{7}, 50)
	frame := adtsOf(body, false)
	m.send(soundPID, 0, slices.Concat([]byte("junk"), frame, frame, frame[:20]))
	m.send(soundPID, 2*soundTime, slices.Concat(frame, frame))
	wantSamples(t, samplesOf(t, parser.Index(t, m.data), m.data, 1), slices.Repeat([][]byte{body}, 4), soundTime)
}

func TestMemoryStaysFlatWhileFramesAreFound(t *testing.T) {
	short, long := newMux(), newMux()
	short.part(0, 0, 700, false)
	long.part(0, 0, 7000, false)
	parser.WantFlatMemory(t, short.data, long.data)
}

// FuzzSound gives the indexer any bytes as sound, which a fuzzer would seldom get through the packets.
func FuzzSound(f *testing.F) {
	types := []byte{0x0f, 0x81, 0x87, 0x03}
	for kind, frame := range [][]byte{
		adtsOf([]byte{1, 2, 3}, true),
		append([]byte{0x0b, 0x77, 0, 0, 0, 0x40, 0x40}, make([]byte, 121)...),
		append([]byte{0x0b, 0x77, 0, 7, 0x34, 0x80}, make([]byte, 10)...),
		append([]byte{0xff, 0xf3, 0x14, 0xc0}, make([]byte, 20)...),
	} {
		f.Add(uint8(kind), uint8(50), bytes.Repeat(frame, 9))
	}
	f.Fuzz(func(t *testing.T, kind, size uint8, sound []byte) {
		m := newMux()
		m.data = slices.Concat(patOf(1, 0x101), sectionPackets(0x101, pmtOf(1, soundPID, entryOf(types[kind%4], soundPID))))
		var at time.Duration
		for payload := range slices.Chunk(sound, int(size)+1) {
			m.send(soundPID, at, payload)
			at += soundTime
		}
		film, _ := parser.Try(t, m.data)
		samples := samplesOf(t, film, m.data, 0)
		if !slices.IsSortedFunc(samples, func(a, b Sample) int { return int(a.Time - b.Time) }) {
			t.Fatalf("the frames of %+v are %+v", film.Tracks[0], samples)
		}
	})
}
