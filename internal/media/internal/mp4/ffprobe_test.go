package mp4

import (
	"math"
	"testing"
	"time"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/filmtest"
	"github.com/spancast/spancast/internal/media/internal/source"
	"github.com/spancast/spancast/internal/testtool"
)

var parser filmtest.Parser = Index

const both = filmtest.Pictures + filmtest.Sound

func TestUnitsAreThePacketsThatFFprobeLists(t *testing.T) {
	avc, _ := filmtest.Encode(t, "avc.mp4", both+filmtest.H264)
	hevc, _ := filmtest.Encode(t, "hevc.mp4", both+filmtest.H265)
	fromAVC, fromHEVC := "-i "+avc+" -c copy ", "-i "+hevc+" -c copy "
	for name, arguments := range map[string]string{
		"moov-last.mp4":      fromAVC,
		"moov-first.mp4":     fromAVC + "-movflags faststart",
		"avc3.mp4":           fromAVC + "-tag:v avc3",
		"hev1.mp4":           fromHEVC,
		"hvc1.mp4":           fromHEVC + "-tag:v hvc1",
		"no-edit-list.mp4":   fromAVC + "-use_editlist 0",
		"negative-ctts.mp4":  fromAVC + "-movflags negative_cts_offsets",
		"late-sound.mp4":     "-i " + avc + " -itsoffset 0.5 -i " + avc + " -map 0:v -map 1:a -c copy",
		"sound-v1.mov":       fromAVC,
		"sound-v2.mov":       "-i " + avc + " -c:v copy -c:a aac -ar 96000",
		"fragments.mp4":      fromAVC + "-movflags frag_keyframe+empty_moov",
		"moov-then-moof.mp4": fromAVC + "-movflags frag_keyframe",
		"base-is-moof.mp4":   fromHEVC + "-movflags frag_keyframe+delay_moov+default_base_moof",
		"implied-base.mp4":   fromAVC + "-movflags frag_keyframe+empty_moov+omit_tfhd_offset",
		"separate-moof.mp4":  fromAVC + "-movflags frag_keyframe+empty_moov+separate_moof",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			path, data := filmtest.Encode(t, name, arguments)
			film := parser.Index(t, data)
			film.WantNotes(t)
			wantPackets(t, film, testtool.Packets(t, path))
			video, sound := film.Tracks[0], film.Tracks[1]
			if video.Width != 96 || video.Height != 64 || video.NALLengthSize != 4 || !source.Complete(video.Codec, video.ParameterSets) {
				t.Errorf("the video is %+v", video)
			}
			if sound.Codec != index.AAC || sound.Channels != 1 || sound.SampleRate%48000 != 0 || len(sound.AudioConfig) < 2 {
				t.Errorf("the sound is %+v", sound)
			}
			if len(film.Keys) != 3 || film.Duration < 3*time.Second || film.Duration > 3550*time.Millisecond {
				t.Errorf("%d keys in %v, want 3 in about 3s", len(film.Keys), film.Duration)
			}
		})
	}
}

func wantPackets(t *testing.T, film filmtest.Film, packets []testtool.Packet) {
	t.Helper()
	if len(film.Units) != len(packets) {
		t.Fatalf("%d units, want %d", len(film.Units), len(packets))
	}
	// ffprobe's zero is ours, unless nothing is shown until later.
	zero := math.Inf(1)
	for _, p := range packets {
		zero = min(zero, max(p.PTS, 0))
	}
	near := func(ours time.Duration, theirs float64) bool {
		return math.Abs((ours-film.Start).Seconds()-(theirs-zero)) < 30e-6
	}
	tracks := [][]index.Unit{film.Track(0), film.Track(1)}
	for _, p := range packets {
		u := tracks[p.Stream][0]
		tracks[p.Stream] = tracks[p.Stream][1:]
		if u.Offset != p.Offset || u.Size != p.Size || u.Key != p.Key() || !near(u.Time, p.DTS) || !near(u.Shown, p.PTS) {
			t.Fatalf("with a start of %v the unit is %+v, but ffprobe has %+v", film.Start, u, p)
		}
	}
}
