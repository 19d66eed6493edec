package streamer

import (
	"net"
	"strings"
	"testing"

	"github.com/bluenviron/gortsplib/v5"
	"github.com/bluenviron/gortsplib/v5/pkg/base"
	"github.com/bluenviron/gortsplib/v5/pkg/description"
	"github.com/bluenviron/gortsplib/v5/pkg/format"
	"github.com/pion/rtp"

	"github.com/spancast/spancast/internal/testtool"
)

// ffmpeg's options for the films. The noise makes frames that need several packets.
const (
	pictures = "-f lavfi -i testsrc2=size=160x120:rate=25:duration=3,noise=alls=20:allf=t "
	sound    = "-f lavfi -i sine=sample_rate=48000:duration=3 "
	asH264   = "-pix_fmt yuv420p -c:v libx264 -preset veryfast -bf 2 -g 25 -sc_threshold 0 -b:v 400k "
	asH265   = "-pix_fmt yuv420p -c:v libx265 -preset ultrafast -b:v 400k -x265-params log-level=none:keyint=25:scenecut=0:pools=none "
	// asSurround makes frames of sound that need two packets.
	asSurround = "-af aeval=random(0)|random(1)|random(2)|random(3)|random(4)|random(5),channelmap=channel_layout=5.1 -c:a aac -aac_coder fast -b:a 900k "
)

func TestPlayersShowTheSourcesPictures(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name, arguments, unpack   string
		shortPictures, shortSound int
	}{
		{"h264.mp4", asH264, "rtph264depay ! h264parse ! avdec_h264", 0, 0},
		{"h265.mp4", asH265 + asSurround, "rtph265depay ! h265parse ! avdec_h265", 0, 0},
		{"h264.ts", asH264, "rtpmp2tdepay ! tsdemux ! h264parse ! avdec_h264", 3, 0},
	} {
		f := encode(t, c.name, pictures+sound+c.arguments)
		wantVideo, wantAudio := testtool.FFmpegHashes(t, "-i "+f.path)
		for _, transport := range []string{"udp", "tcp"} {
			t.Run("ffmpeg/"+c.name+"/"+transport, func(t *testing.T) {
				t.Parallel()
				video, audio := testtool.FFmpegHashes(t, "-rtsp_transport "+transport+" -i "+startCDF(t, f).url)
				testtool.WantSame(t, "pictures", video, wantVideo, c.shortPictures)
				testtool.WantSame(t, "frames of sound", audio, wantAudio, c.shortSound)
			})
			t.Run("GStreamer/"+c.name+"/"+transport, func(t *testing.T) {
				t.Parallel()
				video := testtool.GStreamerHashes(t, startCDF(t, f).url, transport, c.unpack)
				testtool.WantSame(t, "pictures", video, wantVideo, c.shortPictures)
			})
		}
	}
}

func TestFFmpegSeeksIntoAnOpenGOP(t *testing.T) {
	t.Parallel()
	f := encode(t, "open.mp4", pictures+sound+strings.TrimSpace(asH265)+":open-gop=1:b-adapt=0:bframes=3")
	want, _ := testtool.FFmpegHashes(t, "-i "+f.path)
	got, _ := testtool.FFmpegHashes(t, "-rtsp_transport tcp -ss 1.5 -noaccurate_seek -i "+startCDF(t, f).url)
	testtool.WantSame(t, "pictures", got, want[25:], 0)
}

func TestGortsplibReceivesEveryPacketInStep(t *testing.T) {
	f := encode(t, "a.mp4", pictures+sound+asH264+"-t 1")
	overBoth(t, func(t *testing.T, tcp bool) {
		u, protocol := must(base.ParseURL(startCDF(t, f).url)), gortsplib.ProtocolUDP
		if tcp {
			protocol = gortsplib.ProtocolTCP
		}
		client := gortsplib.Client{
			Scheme: u.Scheme, Host: u.Host, Protocol: &protocol,
			ListenPacket: func(network, address string) (net.PacketConn, error) {
				_, port, _ := net.SplitHostPort(address)
				return net.ListenPacket(network, net.JoinHostPort(loopback.String(), port))
			},
			OnDecodeError: func(err error) { t.Error(err) },
			OnPacketsLost: func(lost uint64) { t.Errorf("%d packets were lost", lost) },
		}
		must(0, client.Start())
		defer client.Close()
		film, _, err := client.Describe(u)
		must(0, err)
		must(0, client.SetupAll(film.BaseURL, film.Medias))
		frames := make(chan struct{}, f.index.Len())
		client.OnPacketRTPAny(func(_ *description.Media, coding format.Format, p *rtp.Packet) {
			count := 1
			if _, isSound := coding.(*format.MPEG4Audio); isSound {
				count = int(p.Payload[1]) / 16 // the bits of its AU headers
			}
			for ; p.Marker && count > 0; count-- {
				frames <- struct{}{}
			}
		})
		must(client.Play(nil))
		for range f.index.Len() {
			await(t, "a frame", frames)
		}
	})
}
