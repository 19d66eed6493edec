package ts

import (
	"slices"
	"testing"
	"time"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/filmtest"
	"github.com/spancast/spancast/internal/media/internal/source"
	"github.com/spancast/spancast/internal/testtool"
)

var parser filmtest.Parser = func(file *source.File, sink source.Sink) (index.Film, error) {
	layout, ok, err := Probe(file)
	if err != nil {
		return index.Film{}, err
	}
	if !ok {
		return index.Film{}, source.Refuse("The file is no transport stream.")
	}
	return Index(file, layout, sink)
}

const both = filmtest.Pictures + filmtest.Sound

func TestKeysAreTheKeyFramesThatFFprobeLists(t *testing.T) {
	for name, c := range map[string]struct {
		arguments string
		codecs    []index.Codec
	}{
		"h264.ts":     {filmtest.H264 + "-c:a aac", []index.Codec{index.H264, index.AAC}},
		"open-gop.ts": {filmtest.H264 + "-x264-params open-gop=1:b-adapt=0:keyint=24 -c:a eac3", []index.Codec{index.H264, "eac3"}},
		"h265.ts":     {filmtest.H265 + "-c:a ac3 -mpegts_flags system_b", []index.Codec{index.H265, "ac3"}},
		"mpeg2.ts":    {"-c:v mpeg2video -bf 2 -muxrate 1M", []index.Codec{mpeg2Video, "mpegaudio"}},
		"mpeg4.ts":    {"-c:v mpeg4 -c:a libopus", []index.Codec{"mpeg4video", "opus"}},
		"wrap.ts":     {filmtest.H264 + "-output_ts_offset 95441", []index.Codec{index.H264, "mpegaudio"}},
		"timed.m2ts":  {filmtest.H264 + "-c:a ac3", []index.Codec{index.H264, "ac3"}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			path, data := filmtest.Encode(t, name, both+c.arguments)
			film := parser.Index(t, data)
			film.WantNotes(t)
			wantEveryPacket(t, film, data)
			wantLength(t, film, 3*time.Second, 500*time.Millisecond)
			if !slices.EqualFunc(film.Tracks, c.codecs, func(t index.Track, c index.Codec) bool { return t.Codec == c }) {
				t.Errorf("the tracks are %+v, want %v", film.Tracks, c.codecs)
			}
			frames := slices.DeleteFunc(testtool.Packets(t, path), func(p testtool.Packet) bool { return p.Type != "video" || !p.Key() })
			if len(frames) < 3 || len(film.Keys) != len(frames) {
				t.Fatalf("%d keys, and ffprobe has %d", len(film.Keys), len(frames))
			}
			for i, k := range film.Keys {
				// ffprobe counts a packet's arrival time as part of it, and unwraps time stamps.
				p := frames[i]
				if k.Offset != p.Offset+int64(film.PacketStride-packetSize) || k.PTS != p.Stamp&(1<<33-1) || !k.HasPTS || k.Size < p.Size {
					t.Errorf("key %d is %+v, but ffprobe has %+v", i, k, p)
				}
				if want := time.Duration((p.DTS - frames[0].DTS) * float64(time.Second)); (k.Shown - want).Abs() > 150*time.Millisecond {
					t.Errorf("key %d is due at %v, want about %v", i, k.Shown, want)
				}
			}
		})
	}
}

// wantEveryPacket checks that the units follow each other with no gap in bytes or in time.
func wantEveryPacket(t filmtest.T, film filmtest.Film, data []byte) {
	t.Helper()
	offset, due := film.Units[0].Offset, time.Duration(0)
	for i, u := range film.Units {
		whole := u.Size%film.PacketStride == packetSize%film.PacketStride && data[u.Offset] == syncByte
		if u.Offset != offset || u.Time != due || !whole || u.Size > maxUnitSize || u.Size > packetSize && u.Duration > 100*time.Millisecond {
			t.Fatalf("unit %d is %+v, want whole packets from byte %d at %v", i, u, offset, due)
		}
		offset, due = offset+int64(u.Size+film.PacketStride-packetSize), due+u.Duration
	}
	if int64(len(data))-offset >= packetSize || due != film.Duration {
		t.Fatalf("the units end at byte %d of %d, and at %v of %v", offset, len(data), due, film.Duration)
	}
}

func wantLength(t filmtest.T, film filmtest.Film, want, margin time.Duration) {
	t.Helper()
	if (film.Duration - want).Abs() > margin {
		t.Fatalf("the film lasts %v, want %v within %v", film.Duration, want, margin)
	}
}
