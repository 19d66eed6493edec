package system

import (
	"strings"
	"testing"

	"github.com/spancast/spancast/internal/testtool"
)

func TestPlayersShowTheSourcesPictures(t *testing.T) {
	t.Parallel()
	const film = "-f lavfi -i testsrc2=s=320x180:r=25:d=3 -f lavfi -i sine=d=3 -pix_fmt yuv420p -c:v libx264 -preset veryfast -bf 2 -g 25 -c:a aac"
	c := start(t)
	for _, f := range []struct {
		name, unpack string
		short        int
	}{
		{"a.mp4", "rtph264depay ! h264parse ! avdec_h264", 0},
		{"a.ts", "rtpmp2tdepay ! tsdemux ! h264parse ! avdec_h264", 3},
	} {
		path := testtool.FFmpeg(t, f.name, strings.Fields(film)...)
		want, _ := testtool.FFmpegHashes(t, "-i "+path)
		c.cli("ingest", path, "--id", f.name)
		// One transport goes by a session and the other by the router, and each player has both.
		// A subtest may wait minutes for its turn, so it opens its session itself.
		session := func(t *testing.T) string { return cdn{c.CDN, t}.open(f.name, "STREAMING").URL }
		routed := func(*testing.T) string { return "rtsp://" + c.At.Router.RTSP + "/vod/" + f.name }
		for transport, urls := range map[string][2]func(*testing.T) string{"udp": {session, routed}, "tcp": {routed, session}} {
			t.Run("ffmpeg/"+f.name+"/"+transport, func(t *testing.T) {
				t.Parallel()
				got, _ := testtool.FFmpegHashes(t, "-rtsp_transport "+transport+" -i "+urls[0](t))
				testtool.WantSame(t, "pictures", got, want, f.short)
			})
			t.Run("GStreamer/"+f.name+"/"+transport, func(t *testing.T) {
				t.Parallel()
				testtool.WantSame(t, "pictures", testtool.GStreamerHashes(t, urls[1](t), transport, f.unpack), want, f.short)
			})
		}
	}
}

func TestTheDemoPlaysFromWhatUpPrints(t *testing.T) {
	t.Parallel()
	c := start(t, "--demo")
	url := c.onRouter("/vod/demo")
	until(t, "up has printed the URLs", func() bool { return strings.Contains(c.Log(), url) })
	wantIn(t, c.Log(), "rtsp://"+c.At.Router.RTSP+"/vod/demo")
	if strings.Contains(c.Log(), c.At.Token) {
		t.Error("up printed the token")
	}
	watch(t, c.open("demo", "STREAMING").URL)
	wantBytes(t, testtool.Run(t, "curl", "curl", "-sfL --noproxy * "+url), read(t, demoFilm))
}
