package packager_test

import (
	"bytes"
	"encoding/binary"
	"math"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/filmtest"
	"github.com/spancast/spancast/internal/testtool"
)

const (
	openH264 = filmtest.H264 + "-x264-params open-gop=1:b-adapt=0:keyint=30:min-keyint=30 "
	// The stamps start at 1.4 s, so these start 5 s before the wrap.
	beforeWrap = "-output_ts_offset 95437.3 "
)

func packetsOf(t *testing.T, input, kind string) []testtool.Packet {
	t.Helper()
	return slices.DeleteFunc(testtool.Packets(t, input), func(p testtool.Packet) bool { return p.Type != kind })
}

func TestPlayersGetTheFramesAndTimesOfTheSource(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		options string
		codecs  string
	}{
		"h264.mp4":      {filmtest.H264 + aac, `avc1\.64000a,mp4a\.40\.2`},
		"h265.mov":      {filmtest.H265 + aac, `hvc1\.1\.6\.L30\.90,mp4a\.40\.2`},
		"fragments.mp4": {openH264 + aac + "-vf fps=30 -movflags frag_keyframe+empty_moov+negative_cts_offsets", `avc1`},
		"h264.ts":       {filmtest.H264 + aac + "-b:v 200k -maxrate 200k -bufsize 200k -x264-params nal-hrd=cbr", `avc1\.\w{6},mp4a\.40\.2`},
		"h265.ts":       {filmtest.H265 + "-c:a ac3 -mpegts_flags system_b", `hvc1\.1\.6\.L30\.90,ac-3`},
		"open-gop.ts":   {openH264 + "-c:a eac3 -vf fps=30000/1001", `avc1\.\w{6},ec-3`},
		"wrap.ts":       {filmtest.H264 + beforeWrap + "-c:a mp2", `avc1\.\w{6},mp4a\.6B`},
		"timed.m2ts":    {filmtest.H264 + "-c:a ac3", `avc1\.\w{6},ac-3`},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := encode(t, name, pictures+sound+c.options)
			url := serve(t, f)
			wantSamePictures(t, f.path, url)
			wantSameSound(t, f, "a:0", url, f.Index.Film.Tracks[1].Codec)
			if text := master(t, f); !regexp.MustCompile(`CODECS="` + c.codecs).MatchString(text) {
				t.Errorf("want the codecs %s in\n%s", c.codecs, text)
			}
			want, got := packetsOf(t, f.path, "video"), packetsOf(t, f.joined(t, "video"), "video")
			if len(got) != len(want) {
				t.Fatalf("%d of %d pictures", len(got), len(want))
			}
			for i, p := range got {
				w := want[i]
				if math.Abs(p.DTS-got[0].DTS-(w.DTS-want[0].DTS)) > 5e-6 || math.Abs(p.PTS-p.DTS-(w.PTS-w.DTS)) > 5e-6 {
					t.Fatalf("picture %d is %+v after %+v, and in the source %+v after %+v", i, p, got[0], w, want[0])
				}
			}
			for _, stem := range []string{"video", "audio1"} {
				if e := f.entries(t, stem); len(e) != 3 || math.Abs(e[0].seconds-4) > 0.4 || math.Abs(e[1].seconds-4) > 0.4 {
					t.Errorf("the segments of %s are %v", stem, e)
				}
			}
		})
	}
}

func TestSoundOnlyFilms(t *testing.T) {
	t.Parallel()
	for name, options := range map[string]string{"sound.m4a": aac, "aac.ts": aac, "mp3.ts": "-c:a libmp3lame -ar 24000"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := encode(t, name, sound+options)
			wantSameSound(t, f, "a:0", serve(t, f), f.Index.Film.Tracks[0].Codec)
		})
	}
}

func TestSeveralLanguages(t *testing.T) {
	t.Parallel()
	f := encode(t, "film.ts", pictures+sound+"-f lavfi -i sine=frequency=900:duration=9 -map 0 -map 1 -map 2 -map 2 "+filmtest.H264+aac+
		"-c:a:2 libopus -metadata:s:a:0 language=fin -metadata:s:a:1 language=ger")
	url := serve(t, f)
	wantSameSound(t, f, "a:0", url, index.AAC)
	wantSameSound(t, f, "a:1", url, index.AAC)
	for _, manifest := range []string{"index.m3u8", "index.mpd"} {
		got := testtool.Run(t, "ffprobe", "ffmpeg", "-v error -select_streams a -show_entries stream_tags=language -of default=nw=1:nk=1 "+url+manifest)
		if !slices.Equal(slices.Compact(slices.Sorted(strings.FieldsSeq(got))), []string{"de", "fi"}) {
			t.Errorf("%s has the languages %q", manifest, got)
		}
	}
}

func TestMoovLastBehindA64BitMdat(t *testing.T) {
	t.Parallel()
	plain := encode(t, "plain.mp4", usual)
	// ffmpeg leaves a free box before the mdat, for the day that its size needs 64 bits.
	data := slices.Clone(plain.data)
	at := bytes.Index(data, []byte("\x00\x00\x00\x08free"))
	size := binary.BigEndian.Uint32(data[at+8:])
	copy(data[at:], binary.BigEndian.AppendUint64([]byte("\x00\x00\x00\x01mdat"), uint64(size)+8))
	wide := ingest(t, "wide.mp4", data)
	wantSamePictures(t, plain.path, serve(t, wide))
}

func TestTheShapeOfThePictureIsKept(t *testing.T) {
	t.Parallel()
	upright := encode(t, "upright.mp4", filmtest.Pictures+filmtest.H264+"-vf setsar=16/11")
	f := encode(t, "turned.mp4", "-i "+upright.path+" -c copy -metadata:s:v rotate=90")
	got := testtool.Run(t, "ffprobe", "ffmpeg", "-v error -show_streams "+f.joined(t, "video"))
	if !strings.Contains(got, "rotation=90\n") || !strings.Contains(got, "sample_aspect_ratio=16:11\n") {
		t.Errorf("ffprobe finds\n%s", got)
	}
}

func TestAnEditListThatDelaysTheSound(t *testing.T) {
	t.Parallel()
	f := encode(t, "late.mp4", pictures+"-itsoffset 0.5 "+sound+filmtest.H264+aac)
	delay := func(input string) float64 {
		all := testtool.Packets(t, input)
		first := func(kind string) float64 {
			return all[slices.IndexFunc(all, func(p testtool.Packet) bool { return p.Type == kind })].PTS
		}
		return first("audio") - first("video")
	}
	want, url := delay(f.path), serve(t, f)
	for _, manifest := range []string{"index.m3u8", "index.mpd"} {
		if got := delay(url + manifest); want < 0.45 || math.Abs(got-want) > 1e-4 {
			t.Errorf("the sound of %s is %f s late, and that of the source %f s", manifest, got, want)
		}
	}
}

func TestJoinedStreamsGetOneTimeline(t *testing.T) {
	t.Parallel()
	first := encode(t, "first.ts", usual)
	for name, options := range map[string]string{
		"times start over":             "",
		"times leap, PIDs and SPS too": "-output_ts_offset 3600 -mpegts_start_pid 0x200 -bf 0",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			second := encode(t, "second.ts", usual+"-vf negate "+options)
			f := ingest(t, "joined.ts", slices.Concat(first.data, second.data))
			url := serve(t, f)
			got := frameHashes(t, "", "v:0", first.path, second.path, url+"index.m3u8", url+"index.mpd")
			testtool.WantSame(t, "pictures through HLS", got[2], slices.Concat(got[0], got[1]), 0)
			testtool.WantSame(t, "pictures through DASH", got[3], got[2], 0)

			// seam returns when the second film's frames are first shown, and when they are in its own file.
			seam := func(stem, kind string) (joined, alone float64) {
				all, own := packetsOf(t, f.joined(t, stem), kind), packetsOf(t, second.path, kind)
				if len(all) != 2*len(own) {
					t.Fatalf("%d frames of %s, want twice %d", len(all), kind, len(own))
				}
				for i, p := range all[1:] {
					if step := p.DTS - all[i].DTS; step < 0.02 || step > 0.2 {
						t.Fatalf("frame %d of %s comes %f s after the one before", i+1, kind, step)
					}
				}
				return all[len(own)].PTS, own[0].PTS
			}
			video, ownVideo := seam("video", "video")
			audio, ownAudio := seam("audio1", "audio")
			if slip := audio - video - (ownAudio - ownVideo); math.Abs(slip) > 1e-4 {
				t.Errorf("the sound slips by %f s", slip)
			}
			if inBand := strings.Contains(master(t, f), "avc3."); inBand != (options != "") {
				t.Errorf("the playlist is\n%s", master(t, f))
			}
		})
	}
}

func TestARecordingThatStartsBetweenKeyFrames(t *testing.T) {
	t.Parallel()
	whole := encode(t, "whole.ts", usual)
	f := ingest(t, "cut.ts", whole.data[len(whole.data)/188/6*188:])
	got := frameHashes(t, "", "v:0", whole.path, serve(t, f)+"index.m3u8")
	testtool.WantSame(t, "pictures", got[1], got[0][50:], 0)
}

func everyNth(hashes []string, n int) (some []string) {
	for i := 0; i < len(hashes); i += n {
		some = append(some, hashes[i])
	}
	return some
}

func TestTheIFramePlaylistHoldsExactlyTheKeyFrames(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		options string
		frames  int // in a second and in a group
	}{
		"h264.mp4": {filmtest.H264, 25},
		"h264.ts":  {filmtest.H264, 25},
		// From one key frame to the next, the picture order count wraps more than half way round.
		"h265.ts": {filmtest.H265 + "-t 4 -vf fps=150,scale=32:32 -x265-params log-level=none:keyint=150:scenecut=0:pools=none", 150},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := encode(t, name, pictures+c.options)
			got := frameHashes(t, "", "v:0", f.path, serve(t, f)+"v1/"+name+"/iframes.m3u8")
			testtool.WantSame(t, "key frames", got[1], everyNth(got[0], c.frames), 0)
			if e := f.entries(t, "iframes"); slices.ContainsFunc(e, func(e listed) bool { return e.seconds != 1 }) {
				t.Errorf("the entries are %v", e)
			}
		})
	}
}

// Such pictures carry the order counts of the whole film, so a decoder is reset between them.
func TestEachIFrameOfOpenH264DecodesAlone(t *testing.T) {
	t.Parallel()
	f := encode(t, "open.mp4", pictures+openH264+"-t 4")
	inputs := []string{f.path}
	for _, e := range f.entries(t, "iframes") {
		inputs = append(inputs, save(t, slices.Concat(f.file(t, "video-init.mp4"), f.file(t, e.name))))
	}
	got := frameHashes(t, "", "v:0", inputs...)
	testtool.WantSame(t, "key frames", slices.Concat(got[1:]...), everyNth(got[0], 30), 0)
}

func TestASixHourTitle(t *testing.T) {
	t.Parallel()
	// A picture every ten seconds and a key frame every two minutes keep the requests few.
	f := encode(t, "long.mp4", "-f lavfi -i testsrc=size=48x32:rate=1/10:duration=21600 "+filmtest.H264+"-g 12 -video_track_timescale 600000")
	wantSamePictures(t, f.path, serve(t, f))
	var total float64
	for _, e := range f.entries(t, "video") {
		total += e.seconds
	}
	if text := string(f.file(t, "video.m3u8")); total != 21600 || !strings.Contains(text, "TARGETDURATION:120\n") {
		t.Errorf("the segments last %f s in\n%.200s", total, text)
	}
}

func TestEachRenditionPlays(t *testing.T) {
	t.Parallel()
	films := []film{encode(t, "high.mp4", usual), encode(t, "low.ts", usual+"-s 48x32 -bf 0")}
	films[1].Name = `a "low" $Time$ <one>: 50%?`
	url := serve(t, films...)
	for i, f := range films {
		got := frameHashes(t, "", "v:"+strconv.Itoa(i), url+"index.m3u8", url+"index.mpd")
		testtool.WantSame(t, "pictures through HLS", got[0], frameHashes(t, "", "v:0", f.path)[0], 0)
		testtool.WantSame(t, "pictures through DASH", got[1], got[0], 0)
	}
	if high, low := films[0].entries(t, "video"), films[1].entries(t, "video"); !slices.Equal(high, low) {
		t.Errorf("the segments are %v and %v", high, low)
	}
}

func TestGStreamerPlaysTheHLS(t *testing.T) {
	t.Parallel()
	for _, element := range []string{"playbin3", "hlsdemux2", "souphttpsrc", "checksumsink", "avdec_h264"} {
		if exec.CommandContext(t.Context(), testtool.Need(t, "gst-inspect-1.0", "gstreamer1.0-tools"), "--exists", element).Run() != nil {
			testtool.Need(t, "GStreamer's "+element, "gstreamer1.0-plugins-good, -bad and gstreamer1.0-libav")
		}
	}
	for _, name := range []string{"film.mp4", "film.ts"} {
		f := encode(t, name, usual)
		out, err := exec.CommandContext(t.Context(), "gst-launch-1.0", "-q", "playbin3", "uri="+serve(t, f)+"index.m3u8",
			"video-sink=checksumsink hash=md5 sync=false", "audio-sink=fakesink sync=false").CombinedOutput()
		if err != nil {
			t.Fatalf("%s: %v\n%s", name, err, out)
		}
		got := regexp.MustCompile(`[0-9a-f]{32}`).FindAllString(string(out), -1)
		testtool.WantSame(t, "pictures of "+name, got, frameHashes(t, "", "v:0", f.path)[0], 0)
	}
}
