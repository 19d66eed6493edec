package streamer

import (
	"bytes"
	"context"
	"net"
	"os/exec"
	"regexp"
	"slices"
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

func output(t *testing.T, program, debianPackage, arguments string) string {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 2*patience)
	defer cancel()
	cmd := exec.CommandContext(ctx, testtool.Need(t, program, debianPackage), strings.Fields(arguments)...)
	var complaints bytes.Buffer
	cmd.Stderr = &complaints
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s %s: %v\n%s", program, arguments, err, &complaints)
	}
	return string(out)
}

func hashes(pattern, text string) (found []string) {
	for _, match := range regexp.MustCompile(`(?m)^`+pattern+`([0-9a-f]{32})$`).FindAllStringSubmatch(text, -1) {
		found = append(found, match[1])
	}
	return found
}

// ffmpegHashes returns the MD5 of each decoded picture, and of each coded frame of sound.
func ffmpegHashes(t *testing.T, input string) (video, audio []string) {
	out := output(t, "ffmpeg", "ffmpeg",
		"-nostdin -v error -threads 1 "+input+" -map 0:v -map 0:a -c:a copy -vsync passthrough -f framemd5 -")
	return hashes("0,.* ", out), hashes(`1,.* `, regexp.MustCompile(`, S=.*`).ReplaceAllString(out, ""))
}

// wantSame lets a player stop short of the end: one that reads TS from RTP never learns that the
// last PES packet of each stream is whole.
func wantSame(t *testing.T, what string, got, want []string, short int) {
	t.Helper()
	if len(want) == 0 || len(got) > len(want) || len(got) < len(want)-short {
		t.Fatalf("%d of %d %s came", len(got), len(want), what)
	}
	if sure := len(want) - short; !slices.Equal(got[:sure], want[:sure]) {
		t.Fatalf("the %s differ from the source's", what)
	}
}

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
		wantVideo, wantAudio := ffmpegHashes(t, "-i "+f.path)
		for _, transport := range []string{"udp", "tcp"} {
			t.Run("ffmpeg/"+c.name+"/"+transport, func(t *testing.T) {
				t.Parallel()
				video, audio := ffmpegHashes(t, "-rtsp_transport "+transport+" -i "+startCDF(t, f).url)
				wantSame(t, "pictures", video, wantVideo, c.shortPictures)
				wantSame(t, "frames of sound", audio, wantAudio, c.shortSound)
			})
			t.Run("GStreamer/"+c.name+"/"+transport, func(t *testing.T) {
				t.Parallel()
				pipeline := "-q rtspsrc name=source protocols=" + transport + " location=" + startCDF(t, f).url +
					" source. ! " + c.unpack + " max-threads=1 ! checksumsink hash=md5 sync=false async=false"
				if strings.HasSuffix(c.name, ".mp4") {
					pipeline += " source. ! rtpmp4gdepay ! aacparse ! avdec_aac ! fakesink async=false"
				}
				video := hashes(`\S+ `, output(t, "gst-launch-1.0", "gstreamer1.0-tools", pipeline))
				wantSame(t, "pictures", video, wantVideo, c.shortPictures)
			})
		}
	}
}

func TestFFmpegSeeksIntoAnOpenGOP(t *testing.T) {
	t.Parallel()
	f := encode(t, "open.mp4", pictures+sound+strings.TrimSpace(asH265)+":open-gop=1:b-adapt=0:bframes=3")
	want, _ := ffmpegHashes(t, "-i "+f.path)
	got, _ := ffmpegHashes(t, "-rtsp_transport tcp -ss 1.5 -noaccurate_seek -i "+startCDF(t, f).url)
	wantSame(t, "pictures", got, want[25:], 0)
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
		client.OnPacketRTPAny(func(_ *description.Media, _ format.Format, p *rtp.Packet) {
			if p.Marker {
				frames <- struct{}{}
			}
		})
		must(client.Play(nil))
		for range f.index.Len() {
			await(t, "a frame", frames)
		}
		must(client.Pause())
	})
}
