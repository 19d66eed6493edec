package mp4

import (
	"bytes"
	"slices"
	"testing"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/filmtest"
)

type refusal struct {
	words string
	file  []byte
}

func wantRefusals(t *testing.T, cases []refusal) {
	t.Helper()
	for _, c := range cases {
		t.Run(c.words, func(t *testing.T) { parser.WantRefusal(t, c.file, c.words) })
	}
}

// tenWith is a film of ten frames in two chunks, with one box replaced.
func tenWith(kind string, box []byte) []byte { return plain(video(10).with(kind, box)) }

// withRun is a fragmented film whose one fragment has the given boxes after its tfhd.
func withRun(boxes ...[]byte) []byte {
	return slices.Concat(initOf(video(0)), boxOf("moof", boxOf("traf", boxOf("tfhd", u32(0, 1)), slices.Concat(boxes...))))
}

func TestUnsupportedFilmsAreRefusedByName(t *testing.T) {
	bare := inBand(index.H264)
	bare.samples[1].content = nil
	wantRefusals(t, []refusal{
		{"coded as ProRes", plain(video(5).coded(videoEntry("apcn")), sound(5))},
		{"unknown codec (tag 0x1b5b0aff)", plain(video(5).coded(videoEntry("\x1b[\n\xff")))},
		{"is encrypted H.265", plain(video(5).coded(videoEntry("encv", boxOf("sinf", boxOf("frma", []byte("hvc1"))))))},
		{"No track can be streamed: track 1 is coded as Opus", plain(sound(5).coded(soundEntry("Opus", 0)))},
		{"changes its H.264 settings", plain(video(5).coded(avcEntry("avc1", anSPS), avcEntry("avc1", []byte{0x67, 0x64})))},
		{"in another file", tenWith("dinf", boxOf("dinf", boxOf("dref", u32(0, 1), boxOf("url ", u32(0), []byte("other.mov")))))},
		{"parameter sets neither", plain(bare)},
		{"compressed QuickTime header", moovOf(boxOf("cmov"))},
		{"no tracks", moovOf()},
		{"no moov box", slices.Concat(ftyp, boxOf("mdat"))},
		{"second film", bytes.Repeat(fragmented(5, video(5)), 2)},
	})
}

func TestFFmpegsOtherFilmsAreRefusedOrTrimmed(t *testing.T) {
	_, data := filmtest.Encode(t, "part2.mp4", filmtest.Pictures+"-c:v mpeg4")
	parser.WantRefusal(t, data, "MPEG-4 Visual")
	_, data = filmtest.Encode(t, "cenc.mp4", filmtest.Pictures+filmtest.H264+
		"-encryption_scheme cenc-aes-ctr -encryption_key 00112233445566778899aabbccddeeff -encryption_kid 00112233445566778899aabbccddeeff")
	parser.WantRefusal(t, data, "encrypted H.264")
	_, data = filmtest.Encode(t, "extras.mov", both+filmtest.H264+"-c:a ac3 -timecode 01:00:00:00")
	parser.Index(t, data).WantNotes(t, "AC-3", "timecode")
	_, data = filmtest.Encode(t, "cover.m4a", both+"-vf trim=end_frame=1 -c:v png -disposition:v attached_pic")
	parser.Index(t, data).WantNotes(t, "cover art")
}

func TestDamagedFilmsAreRefused(t *testing.T) {
	noScale, overrun := video(5), inBand(index.H264)
	noScale.timescale = 0
	overrun.samples[1].content = []byte{0xff, 0xff, 0x67}
	wantRefusals(t, []refusal{
		{"another number of decode times", tenWith("stts", listOf("stts", 2, 9, 40))},
		{"another number of decode times", tenWith("stts", listOf("stts", 2, 11, 40))},
		{"another number of presentation times", tenWith("ctts", listOf("ctts", 2, 9, 0))},
		{"another number of presentation times", tenWith("ctts", listOf("ctts", 2, 11, 0))},
		{"another number of places", tenWith("stsc", listOf("stsc", 3, 1, 4, 1))},
		{"another number of places", tenWith("stsc", listOf("stsc", 3, 1, 6, 1))},
		{"another number of places", tenWith("stsz", nil)},
		{"chunks out of order", tenWith("stsc", listOf("stsc", 3, 1, 5, 1, 1, 5, 1))},
		{"key frames out of order", tenWith("stss", listOf("stss", 1, 5, 2))},
		{"key frame beyond the last", tenWith("stss", listOf("stss", 1, 1, 11))},
		{"beyond its end", tenWith("stco", listOf("stco", 1, 32, 1<<20))},
		{"beyond its end", tenWith("stco", boxOf("co64", u32(0, 2), u64(32), u64(-1)))},
		{"more entries than it holds", tenWith("stsz", boxOf("stsz", u32(0, 0, -1)))},
		{"more entries than it holds", tenWith("stts", boxOf("stts", u32(0, -1)))},
		{"more entries than it holds", withRun(boxOf("trun", u32(trunSize, -1)))},
		{"4, 8 or 16 bits", tenWith("stsz", boxOf("stz2", u32(0, 0, 10)))},
		{"tkhd box at byte", tenWith("tkhd", boxOf("tkhd", u32(1)))},
		{"has no tkhd box", tenWith("tkhd", nil)},
		{"lacks a sample description", plain(video(5).coded())},
		{"impossible size", tenWith("stts", slices.Concat(u32(7), []byte("stts")))},
		{"impossible size", tenWith("stts", slices.Concat(u32(1), []byte("stts"), u64(-1)))},
		{"time scale of zero", plain(noScale)},
		{"NAL unit that overruns", plain(overrun)},
		{"avcC box at byte", plain(video(5).coded(videoEntry("avc1", boxOf("avcC", []byte{1, 66, 0, 30, 0xff, 0xe1, 9}))))},
		{"ID of an earlier track", fragmented(5, video(5), sound(5).with("tkhd", boxOf("tkhd", u32(1, 0, 0, 1))))},
	})
}

func TestLimits(t *testing.T) {
	overlapping := video(0).
		with("stsz", boxOf("stsz", u32(0, 1, 200*200))).with("stts", listOf("stts", 2, 200*200, 1)).
		with("stsc", listOf("stsc", 3, 1, 200, 1)).with("stco", listOf("stco", 1, make([]int, 200)...))
	late := sound(5)
	late.firstDecode = 48000 * 3600 * 24 * 13
	wantRefusals(t, []refusal{
		{"more than 128 tracks", plain(slices.Repeat([]*testTrack{sound(1)}, maxTracks+1)...)},
		{"more than 4096 boxes", moovOf(bytes.Repeat(boxOf("free"), maxChildren))},
		{"more than 64 sample descriptions", tenWith("stsd", boxOf("stsd", u32(0, maxDescriptions+1)))},
		{"more than 65536 edits", tenWith("edts", boxOf("edts", boxOf("elst", u32(0, maxEdits+1))))},
		{"larger than 64 KiB", plain(video(5).coded(videoEntry("avc1", boxOf("avcC", make([]byte, maxConfigSize+1)))))},
		{"more than 67108864 frames", tenWith("stsz", boxOf("stsz", u32(0, 1, -1)))},
		{"more than 67108864 frames", withRun(boxOf("trun", u32(0, -1)))},
		{"claim more data", withRun(boxOf("trun", u32(0, index.MaxUnits)))},
		{"claim more data", plain(overlapping)},
		{"out of range", withRun(boxOf("tfdt", u32(1<<24), u64(1<<62)))},
		{"out of range", tenWith("edts", boxOf("edts", boxOf("elst", u32(1<<24, 1), u64(1<<62), u64(0), u32(atSpeed))))},
		{"more than 30 minutes", tenWith("stts", listOf("stts", 2, 10, 1<<31))},
		{"more than 288 hours", fragmented(5, video(5), late)},
	})
	if film := parser.Index(t, plain(slices.Repeat([]*testTrack{sound(1)}, maxTracks)...)); len(film.Tracks) != maxTracks {
		t.Errorf("%d of %d tracks were kept", len(film.Tracks), maxTracks)
	}
}
