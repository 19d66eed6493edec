package ts

import (
	"bytes"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/filmtest"
	"github.com/spancast/spancast/internal/media/internal/source"
	"github.com/spancast/spancast/internal/testtool"
)

func TestLayouts(t *testing.T) {
	plain := stream{frames: 50, packets: 3}.bytes()
	timed, parity := restride(plain, make([]byte, 4), nil), restride(plain, nil, make([]byte, 16))
	for name, c := range map[string]struct {
		data          []byte
		first, stride int
		notes         []string
	}{
		"188":                       {plain, 0, 188, nil},
		"192":                       {timed, 4, 192, nil},
		"192 with sync-like times":  {restride(plain, []byte{syncByte, syncByte, 0, 0}, nil), 4, 192, nil},
		"204":                       {parity, 0, 204, nil},
		"204 without its last 16":   {parity[:len(parity)-16], 0, 204, nil},
		"junk first":                {slices.Concat(bytes.Repeat([]byte("Good junk"), 1000), plain), 9000, 188, []string{"9000 bytes before"}},
		"the most junk":             {slices.Concat(make([]byte, maxJunk), parity), maxJunk, 204, []string{"bytes before"}},
		"a partial last packet":     {slices.Concat(plain, plain[:100]), 0, 188, []string{"its 100 bytes"}},
		"a partial last one of 192": {slices.Concat(timed, timed[:191]), 4, 192, []string{"its 191 bytes"}},
	} {
		t.Run(name, func(t *testing.T) {
			film := parser.Index(t, c.data)
			film.WantNotes(t, c.notes...)
			wantEveryPacket(t, film, c.data)
			wantSteadyKeys(t, film, 2)
			want := index.Key{Offset: int64(c.first + 2*c.stride), Size: 2*c.stride + packetSize, PTS: 63000, HasPTS: true}
			if film.PacketStride != c.stride || film.Units[0].Offset != int64(c.first) || film.Keys[0] != want {
				t.Errorf("a stride of %d from byte %d, and the key %+v", film.PacketStride, film.Units[0].Offset, film.Keys[0])
			}
			if !bytes.Equal(film.Tables, plain[:2*packetSize]) {
				t.Errorf("the tables are %x", film.Tables)
			}
		})
	}
}

func TestRefusals(t *testing.T) {
	good := stream{frames: 50}.bytes()
	badChecksum := stream{frames: 20}.bytes()
	badChecksum[2*packetSize-1]++
	for words, data := range map[string][]byte{
		"loses sync at byte 5640": slices.Delete(slices.Clone(good), 29*packetSize+50, 29*packetSize+51),
		"no PAT":                  good[2*packetSize : 25*packetSize],
		"no PMT":                  badChecksum,
		"no clock":                stream{frames: 50, noPCR: true, noStamps: true}.bytes(),
		"neither its PCRs":        stream{frames: 50, noPCR: true, scrambled: true}.bytes(),
		"no transport stream":     slices.Concat(make([]byte, maxJunk+1), good),
		"more than 288 hours":     stream{frames: 18_000, step: time.Minute}.bytes(),
	} {
		t.Run(words, func(t *testing.T) { parser.WantRefusal(t, data, words) })
	}
}

func TestARecordingThatStartsBeforeItsTables(t *testing.T) {
	data := stream{frames: 75}.bytes()[2*packetSize:]
	film := parser.Index(t, data)
	wantEveryPacket(t, film, data)
	wantSteadyKeys(t, film, 3)
}

func TestTablesOfManyPacketsAndProgrammes(t *testing.T) {
	entries := [][]byte{
		entryOf(0x06, 0x110, 0x59, 3, 'F', 'I', 'N'),
		entryOf(0x1b, 0x100),
		entryOf(0x06, 0x111, 0x0a, 4, 0xff, '\n', 0, 0, 0x6a, 0),
	}
	for i := range index.MaxTracks {
		entries = append(entries, entryOf(0x99, 0x300+i))
	}
	tables := slices.Concat(patOf(0, 0x10, 7, 0x101, 8, 0x201), sectionPackets(0x101, pmtOf(7, 0x100, entries...)))
	data := slices.Concat(tables, sectionPackets(0x201, pmtOf(8, 0x200, entryOf(0x1b, 0x200))))
	for i := range 50 {
		data = slices.Concat(data, stream{pid: 0x200, step: time.Second, packets: 2}.frame(i+3), stream{pid: 0x100, step: frameTime}.frame(i))
	}
	film := parser.Index(t, data)
	film.WantNotes(t, "those of programme 7", "All 131 streams")
	wantSteadyKeys(t, film, 2)
	want := []index.Track{
		{Codec: subtitles, PID: 0x110, Language: "fin"},
		{Codec: index.H264, PID: 0x100, Video: true, Obstacle: "has no key frame with a time stamp and parameter sets"},
		{Codec: index.AC3, PID: 0x111, Obstacle: "has no frame with a time stamp"},
		{Codec: unknown, PID: 0x300},
	}
	if !reflect.DeepEqual(film.Tracks[:4], want) || !bytes.Equal(film.Tables, tables) {
		t.Errorf("%d bytes of tables list %+v", len(film.Tables), film.Tracks[:4])
	}
}

func TestAChangeOfStreamsIsNoted(t *testing.T) {
	first := stream{frames: 25}.bytes()
	film := parser.Index(t, slices.Concat(first, stream{frames: 25, pid: 0x200}.bytes()))
	film.WantNotes(t, fmt.Sprintf("change at byte %d", len(first)+packetSize))
	// A viewer who starts there needs the new tables.
	if u := film.Units[film.Keys[1].Unit]; u.Offset != int64(len(first)) {
		t.Errorf("the second film's unit starts at byte %d, want %d", u.Offset, len(first))
	}
}

func TestStartPoints(t *testing.T) {
	for name, c := range map[string]struct {
		stream       stream
		frames, bare int // start points that are key frames, and that are not
		notes        []string
	}{
		"scrambled":                {stream{scrambled: true}, 0, 20, []string{"scrambled"}},
		"scrambled and flagged":    {stream{scrambled: true, flagged: true}, 20, 0, []string{"scrambled"}},
		"another codec":            {stream{streamType: 0xea}, 0, 20, nil},
		"another codec, flagged":   {stream{streamType: 0xea, flagged: true}, 20, 0, nil},
		"sound only":               {stream{streamType: 0x0f, flagged: true}, 0, 20, nil},
		"video with no key frames": {stream{noKey: true}, 0, 5, nil},
	} {
		t.Run(name, func(t *testing.T) {
			c.stream.frames, c.stream.packets = 500, 4
			film := parser.Index(t, c.stream.bytes())
			film.WantNotes(t, c.notes...)
			frames := 0
			for _, k := range film.Keys {
				if k.Size > 0 {
					frames++
				}
				if k.HasPTS != (k.Size > 0 && !c.stream.scrambled) {
					t.Fatalf("a key is %+v", k)
				}
			}
			if bare := len(film.Keys) - frames; frames != c.frames || bare != c.bare {
				t.Errorf("%d key frames and %d other points, want %d and %d", frames, bare, c.frames, c.bare)
			}
		})
	}
}

func TestKeyFramesAreFoundHoweverTheyAreSplit(t *testing.T) {
	const code, h264, h265, mpeg2 = "\x00\x00\x01", 0x1b, 0x24, 0x02
	for name, c := range map[string]struct {
		streamType byte
		picture    string
		key        bool
	}{
		"IDR":                   {h264, code + "\x09\x10\x00" + code + "\x65\x88", true},
		"P":                     {h264, code + "\x09\x30" + code + "\x41\x9a", false},
		"I with no SPS":         {h264, code + "\x41\x88\x80", false},
		"I after an SPS":        {h264, code + "\x67\x42" + code + "\x41\x88\x80", true},
		"P after an SPS":        {h264, code + "\x67\x42" + code + "\x41\x9a", false},
		"a recovery point":      {h264, code + "\x06\x05\x03\x00\x00\x03\x01\x06\x01\xc4\x80" + code + "\x41\x9a", true},
		"another SEI":           {h264, code + "\x06\x05\x02\x06\x06\x80" + code + "\x41\x9a", false},
		"CRA":                   {h265, code + "\x40\x01" + code + "\x2a\x01", true},
		"a trailing picture":    {h265, code + "\x40\x01" + code + "\x02\x01", false},
		"an MPEG-2 I picture":   {mpeg2, code + "\xb3\x06" + code + "\x00\x00\x0f", true},
		"an MPEG-2 B picture":   {mpeg2, code + "\x00\x00\x1f", false},
		"no picture whatsoever": {h264, "\xaa\xbb", false},
	} {
		t.Run(name, func(t *testing.T) {
			lead := stream{frames: 3, streamType: c.streamType, noKey: true}.bytes()
			pes := append(pesOf(820*ms), c.picture...)
			for size := 1; size <= len(pes); size++ {
				frame := packetsOf(0x100, pes, size)
				keys := parser.Index(t, slices.Concat(lead, frame, packetOf(nullPID, false, nil, nil))).Keys
				if found := len(keys) == 1 && keys[0].Size == len(frame) && keys[0].PTS == 73800; found != c.key || len(keys) > 1 {
					t.Fatalf("at %d bytes a packet the keys are %+v", size, keys)
				}
			}
		})
	}
}

func TestAPacketMarkedAsDamagedIsSentButNotBelieved(t *testing.T) {
	data := stream{frames: 50}.bytes()
	stray := stream{pid: 0x100, start: 900 * ms}.frame(0)
	stray[1] |= 0x80
	data = slices.Insert(data, 5*packetSize, stray...)
	film := parser.Index(t, data)
	wantEveryPacket(t, film, data)
	wantSteadyKeys(t, film, 2)
}

func TestAFastStreamIsCutBySize(t *testing.T) {
	data := stream{frames: 3, packets: 7000}.bytes()
	film := parser.Index(t, data)
	wantEveryPacket(t, film, data)
	if size := film.Units[0].Size; size <= maxUnitSize-packetSize || film.Keys[0].Size != 7000*packetSize {
		t.Errorf("the first unit has %d bytes, and its key frame %d", size, film.Keys[0].Size)
	}
}

// endless is a head, and then one packet for ever.
type endless struct{ head, packet []byte }

func (e endless) ReadAt(b []byte, offset int64) (n int, err error) {
	for n = copy(b, e.head[min(offset, int64(len(e.head))):]); n < len(b); {
		n += copy(b[n:], e.packet[(offset+int64(n))%packetSize:])
	}
	return n, nil
}

func TestNothingIsAwaitedForEver(t *testing.T) {
	filler := packetOf(0x100, false, nil, []byte{0xaa})
	run := func(head []byte, packets int64, sink source.Sink) error {
		_, err := parser(source.NewFile(t.Context(), endless{head, filler}, packets*packetSize), sink)
		return err
	}
	for want, head := range map[string][]byte{"no PAT": nil, "no clock": stream{frames: 1}.bytes()} {
		if err := run(head, 1<<40, filmtest.Discard{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("the error is %v, want %q", err, want)
		}
	}
	// The last key frame never ends, and no clock reading follows it.
	var keys keySizes
	if err := run(stream{frames: 26, packets: 100}.bytes(), 2*maxWait, &keys); err != nil || !slices.Equal(keys.sizes, []int{100 * packetSize, maxWait * packetSize}) {
		t.Errorf("the error is %v, and the key frames have %v bytes", err, keys.sizes)
	}
}

type keySizes struct {
	filmtest.Discard
	sizes []int
}

func (k *keySizes) MarkKey(key index.Key) error {
	k.sizes = append(k.sizes, key.Size)
	return nil
}

func TestMemoryStaysFlat(t *testing.T) {
	for _, noPCR := range []bool{false, true} {
		parser.WantFlatMemory(t, stream{frames: 3000, noPCR: noPCR}.bytes(), stream{frames: 30_000, noPCR: noPCR}.bytes())
	}
}

func seeds() [][]byte {
	joined, _ := join(stream{frames: 4, packets: 2}, stream{frames: 4, pid: 0x200, noPCR: true, streamType: 0x24})
	return [][]byte{
		joined,
		restride(stream{frames: 5, scrambled: true, flagged: true}.bytes(), make([]byte, 4), nil),
		restride(stream{frames: 5, start: wrapTime - 80*ms, streamType: 0x02}.bytes(), nil, make([]byte, 16)),
	}
}

func wantIndexedOrRefused(t filmtest.T, data []byte) {
	t.Helper()
	if film, reason := parser.Try(t, data); reason == "" {
		wantEveryPacket(t, film, data)
	}
}

func TestADamagedStreamIsIndexedOrRefused(t *testing.T) {
	for _, seed := range seeds() {
		testtool.Property(t, func(t *rapid.T) { wantIndexedOrRefused(t, filmtest.Damage(t, seed)) })
	}
}

func FuzzIndex(f *testing.F) {
	for _, seed := range seeds() {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, data []byte) { wantIndexedOrRefused(t, data) })
}

// FuzzPMT seals the section itself, since a fuzzer would not get past the checksum.
func FuzzPMT(f *testing.F) {
	f.Add(slices.Concat(u16(0x100, 6), []byte("\x05\x04HDMV"), entryOf(0x1b, 0x100), entryOf(0x82, 0x102, 0x0a, 3, 'e', 'n', 'g')))
	frames := stream{frames: 4}.bytes()[2*packetSize:]
	f.Fuzz(func(t *testing.T, body []byte) {
		wantIndexedOrRefused(t, slices.Concat(patOf(1, 0x101), sectionPackets(0x101, sectionOf(2, 1, body)), frames))
	})
}
