package rtpfilm

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/spancast/spancast/internal/media/index"
)

func describe(t *testing.T, film index.Film, about About) string {
	text, err := Describe(&film, about)
	if err != nil {
		t.Fatal(err)
	}
	return strings.ReplaceAll(string(text), "\r\n", "\n")
}

func TestTheDescriptionOfAnMP4(t *testing.T) {
	sound := aacTrack
	sound.Language = "fra"
	film := index.Film{
		Container: index.MP4, Duration: 90500 * time.Millisecond, BitRate: 3_999_001,
		Tracks: []index.Track{h264Track, {Codec: "other"}, sound},
	}
	about := About{Name: "Été\r\na=control:elsewhere", Modified: time.Unix(1000, 0), Server: netip.MustParseAddr("192.0.2.1")}
	const want = `v=0
o=- 1000 1000 IN IP4 192.0.2.1
s=Été  a=control:elsewhere
c=IN IP4 0.0.0.0
b=AS:4000
t=0 0
a=control:*
a=range:npt=0.000-90.500
m=video 0 RTP/AVP 96
a=rtpmap:96 H264/90000
a=fmtp:96 packetization-mode=1;profile-level-id=64001F;sprop-parameter-sets=Z2QAH6w=,aO4=
a=control:trackID=0
m=audio 0 RTP/AVP 97
a=rtpmap:97 MPEG4-GENERIC/48000/2
a=fmtp:97 streamtype=5;profile-level-id=1;mode=AAC-hbr;sizelength=13;indexlength=3;indexdeltalength=3;config=1190
a=lang:fra
a=control:trackID=2
`
	if got := describe(t, film, about); got != want {
		t.Errorf("got\n%s", got)
	}
}

func TestATSIsOneStream(t *testing.T) {
	film := index.Film{Container: index.TS, Tracks: []index.Track{{Codec: index.H264}, {Codec: index.AAC}}}
	got := describe(t, film, About{Server: netip.MustParseAddr("fe80::1%eth0")})
	if !strings.Contains(got, "IN IP6 fe80::1\ns=-\nc=IN IP6 ::\n") ||
		!strings.HasSuffix(got, "0.000\nm=video 0 RTP/AVP 33\na=rtpmap:33 MP2T/90000\na=control:trackID=0\n") {
		t.Errorf("got\n%s", got)
	}
}
