package packager_test

import (
	"encoding/xml"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/filmtest"
	"github.com/spancast/spancast/internal/media/packager"
	"github.com/spancast/spancast/internal/testtool"
)

// withoutMedia makes any read of a film's bytes panic.
func withoutMedia(films []film) []packager.Rendition {
	all := renditions(films)
	for i := range all {
		all[i].Media = nil
	}
	return all
}

func master(t testtool.T, films ...film) string {
	t.Helper()
	text, err := packager.Master("v1/", withoutMedia(films))
	testtool.Must(t, err)
	return string(text)
}

type manifest struct {
	Sets []struct {
		Language        string `xml:"lang,attr"`
		Aligned         bool   `xml:"segmentAlignment,attr"`
		Label           string
		Representations []struct {
			FrameRate string `xml:"frameRate,attr"`
			Template  struct {
				Media string `xml:"media,attr"`
			} `xml:"SegmentTemplate"`
		} `xml:"Representation"`
	} `xml:"Period>AdaptationSet"`
}

func mpd(t testtool.T, films ...film) (m manifest) {
	t.Helper()
	text, err := packager.MPD("v1/", withoutMedia(films))
	testtool.Must(t, err)
	testtool.Must(t, xml.Unmarshal(text, &m))
	return m
}

func number(t testtool.T, text, before string) float64 {
	t.Helper()
	n, err := strconv.ParseFloat(regexp.MustCompile(before + `([\d.]+)`).FindStringSubmatch(text)[1], 64)
	testtool.Must(t, err)
	return n
}

// measuredPeak applies RFC 8216 §4.1 and §4.3.3.1 to the files of a playlist.
func (f film) measuredPeak(t *testing.T, stem string) (peak float64) {
	t.Helper()
	entries, target := f.entries(t, stem), number(t, string(f.file(t, stem+".m3u8")), "TARGETDURATION:")
	for i, first := range entries {
		if math.Round(first.seconds) > target {
			t.Errorf("%v is beyond the target duration of %v s", first, target)
		}
		var bits, seconds float64
		for _, e := range entries[i:] {
			if bits, seconds = bits+8*float64(len(f.file(t, e.name))), seconds+e.seconds; seconds >= target/2 && seconds <= target*1.5 {
				peak = max(peak, bits/seconds)
			}
		}
	}
	return peak
}

func TestBandwidthIsThePeak(t *testing.T) {
	t.Parallel()
	const uneven = "-f lavfi -i testsrc=size=96x64:rate=30000/1001:duration=9 " + sound + filmtest.H264 + aac +
		"-g 999 -force_key_frames 0,3.9,4.9,7.5,8.1 -vf noise=alls=60:allf=t:enable='between(t,5,7)'"
	for name, slack := range map[string]float64{"film.mp4": 1.0001, "film.ts": 1.1} {
		f := encode(t, name, uneven)
		text := master(t, f)
		for tag, want := range map[string]float64{
			"X-STREAM-INF": f.measuredPeak(t, "video") + f.measuredPeak(t, "audio1"), "I-FRAME-STREAM-INF": f.measuredPeak(t, "iframes"),
		} {
			if got := number(t, text, tag+":BANDWIDTH="); got < want || got > want*slack+1 {
				t.Errorf("the %s of %s has a bandwidth of %v, and a peak of %v", tag, name, got, want)
			}
		}
		if !strings.Contains(text, "RESOLUTION=96x64,FRAME-RATE=29.970,") || mpd(t, f).Sets[0].Representations[0].FrameRate != "30000/1001" {
			t.Errorf("the manifests are\n%s%+v", text, mpd(t, f))
		}
		for _, stem := range []string{"video", "audio1"} {
			if target := number(t, string(f.file(t, stem+".m3u8")), "TARGETDURATION:"); target != 5 {
				t.Errorf("the target duration of %s is %v", stem, target)
			}
		}
	}
}

func TestAPlayerWithOnlyAACHasAVariantOfEveryRendition(t *testing.T) {
	t.Parallel()
	both := encode(t, "both.ts", filmtest.Pictures+filmtest.Sound+"-map 0 -map 1 -map 1 "+filmtest.H264+aac+
		"-c:a:0 ac3 -metadata:s:a:0 language=deu -metadata:s:a:1 language=eng")
	low := encode(t, "low.mp4", filmtest.Pictures+filmtest.Sound+filmtest.H264+aac+"-metadata:s:a language=eng")
	text := master(t, both, low)
	for _, name := range []string{"both.ts", "low.mp4"} {
		variant := func(codecs string) []string {
			return regexp.MustCompile(`CODECS="avc1\.\w+,` + codecs + `".*AUDIO=("\w+")\nv1/` + name).FindStringSubmatch(text)
		}
		plain := variant("mp4a.40.2")
		if plain == nil || variant("ac-3,mp4a.40.2") == nil || strings.Count(text, "GROUP-ID="+plain[1]) != 1 ||
			!strings.Contains(text, plain[1]+`,NAME="eng",LANGUAGE="en",DEFAULT=YES,AUTOSELECT=YES`) {
			t.Errorf("for %s the playlist is\n%s", name, text)
		}
	}
}

func TestEveryVariantOffersEveryLanguage(t *testing.T) {
	t.Parallel()
	full := encode(t, "full.ts", filmtest.Pictures+filmtest.Sound+"-map 0 -map 1 -map 1 -map 1 "+filmtest.H264+aac+
		"-c:a:1 ac3 -metadata:s:a language=eng -metadata:s:a:2 language=fin")
	mute := encode(t, "mute.mp4", filmtest.Pictures+filmtest.H264)
	radio := encode(t, "radio.m4a", filmtest.Sound+aac+"-metadata:s:a language=fin")
	got := regexp.MustCompile(`(AVERAGE-)?BANDWIDTH=\d+,|RESOLUTION=96x64,|FRAME-RATE=25.000,|#EXT-X-|TYPE=AUDIO,|CHANNELS="1",|\.64000a`).
		ReplaceAllString(master(t, radio, full, mute), "")
	const want = `#EXTM3U
VERSION:6
INDEPENDENT-SEGMENTS
MEDIA:GROUP-ID="audio1",NAME="eng",LANGUAGE="en",DEFAULT=YES,AUTOSELECT=YES,URI="v1/full.ts/audio1.m3u8"
MEDIA:GROUP-ID="audio1",NAME="fin",LANGUAGE="fi",AUTOSELECT=YES,URI="v1/full.ts/audio3.m3u8"
MEDIA:GROUP-ID="audio2",NAME="eng",LANGUAGE="en",DEFAULT=YES,AUTOSELECT=YES,URI="v1/full.ts/audio2.m3u8"
MEDIA:GROUP-ID="audio2",NAME="fin",LANGUAGE="fi",AUTOSELECT=YES,URI="v1/full.ts/audio3.m3u8"
MEDIA:GROUP-ID="audio3",NAME="eng",LANGUAGE="en",DEFAULT=YES,AUTOSELECT=YES,URI="v1/full.ts/audio1.m3u8"
MEDIA:GROUP-ID="audio3",NAME="fin",LANGUAGE="fi",AUTOSELECT=YES,URI="v1/radio.m4a/audio1.m3u8"
STREAM-INF:CODECS="avc1,mp4a.40.2",AUDIO="audio1"
v1/full.ts/video.m3u8
STREAM-INF:CODECS="avc1,ac-3,mp4a.40.2",AUDIO="audio2"
v1/full.ts/video.m3u8
STREAM-INF:CODECS="avc1,mp4a.40.2",AUDIO="audio1"
v1/mute.mp4/video.m3u8
STREAM-INF:CODECS="mp4a.40.2",AUDIO="audio3"
v1/full.ts/audio1.m3u8
I-FRAME-STREAM-INF:CODECS="avc1",URI="v1/full.ts/iframes.m3u8"
I-FRAME-STREAM-INF:CODECS="avc1",URI="v1/mute.mp4/iframes.m3u8"
`
	if got != want {
		t.Errorf("the playlist is\n%s", got)
	}
	m := mpd(t, radio, full, mute)
	var sets []string
	for _, s := range m.Sets {
		sets = append(sets, fmt.Sprint(s.Language, len(s.Representations)))
	}
	if !slices.Equal(sets, []string{"2", "en1", "en1", "fi2"}) || !m.Sets[0].Aligned {
		t.Errorf("the adaptation sets are %+v", m.Sets)
	}
}

func TestUsersTextStaysText(t *testing.T) {
	t.Parallel()
	f := encode(t, "film.mp4", filmtest.Pictures+filmtest.Sound+filmtest.H264+aac)
	plain := master(t, f)
	const text = "a\"\r\n#EXT-X-KEY:URI=\"x\"</Label>&$Number$/../\x00\xff"
	f.Name, f.Index.Film.Tracks[1].Language = text, text
	if got := master(t, f); strings.Count(got, "\n") != strings.Count(plain, "\n") || strings.Count(got, `"`) != strings.Count(plain, `"`) ||
		strings.ContainsAny(got, "\r\x00") || strings.Count(got, "v1/a%22%0D%0A%23EXT") != 3 {
		t.Errorf("the playlist is\n%s", got)
	}
	audio := mpd(t, f).Sets[1]
	if media := audio.Representations[0].Template.Media; audio.Language != "" || !strings.Contains(audio.Label, "</Label>&") ||
		strings.Count(media, "$") != 2 || strings.Count(media, "/") != 2 {
		t.Errorf("the sound is %+v", audio)
	}
}

func TestFilmsThatCannotBePackaged(t *testing.T) {
	t.Parallel()
	good := encode(t, "good.ts", filmtest.Pictures+filmtest.H264)
	scrambled := slices.Clone(good.data)
	for p := range slices.Chunk(scrambled, 188) {
		if p[1]&0x1f == 1 && p[2] == 0 {
			p[3] |= 0x80
		}
	}
	resampled := slices.Concat(encode(t, "48.ts", filmtest.Sound+aac).data, encode(t, "32.ts", filmtest.Sound+aac+"-ar 32000").data)
	for words, f := range map[string]film{
		"The video cannot be packaged, because it is coded as mpeg2video.": encode(t, "mpeg2.ts", filmtest.Pictures+filmtest.Sound),
		"because it is scrambled.":             ingest(t, "scrambled.ts", scrambled),
		"the first is coded as opus.":          encode(t, "opus.ts", filmtest.Sound+"-c:a libopus"),
		"the first changes its settings in mi": ingest(t, "resampled.ts", resampled),
	} {
		_, masterErr := packager.Master("", []packager.Rendition{f.Rendition})
		_, mpdErr := packager.MPD("", []packager.Rendition{f.Rendition})
		_, fileErr := packager.File(f.Rendition, "video.m3u8")
		for _, err := range []error{packager.Check(&f.Index.Film), masterErr, mpdErr, fileErr} {
			wantFault(t, err, fault.NotStreamable)
			testtool.WantError(t, err, words)
		}
		if got := master(t, f, film{}, good); got != master(t, good) {
			t.Errorf("with %s the playlist is\n%s", f.Name, got)
		}
	}
	testtool.Must(t, packager.Check(&good.Index.Film))
	wantFault(t, packager.Check(&index.Film{}), fault.NotStreamable)
	_, err := packager.Master("", nil)
	wantFault(t, err, fault.NotStreamable)
}

func wantFault(t testtool.T, err error, want fault.Reason) {
	t.Helper()
	if fault.Of(err) != want {
		t.Errorf("the error is %v, want one of %s", err, want)
	}
}
