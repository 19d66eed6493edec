package testtool

import (
	"bytes"
	"context"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"
)

const playerPatience = 2 * time.Minute

// Run runs an outside program with arguments split at spaces, and returns what it printed.
func Run(tb testing.TB, program, debianPackage, arguments string) string {
	tb.Helper()
	ctx, cancel := context.WithTimeout(tb.Context(), playerPatience)
	defer cancel()
	cmd := exec.CommandContext(ctx, Need(tb, program, debianPackage), strings.Fields(arguments)...)
	var complaints bytes.Buffer
	cmd.Stderr = &complaints
	out, err := cmd.Output()
	if err != nil && !cutItsOwnPause(complaints.String()) {
		tb.Fatalf("%s %s: %v\n%s", program, arguments, err, &complaints)
	}
	return string(out)
}

// cutItsOwnPause recognises a race in GStreamer's rtspsrc: once a film has ended, its TEARDOWN may cancel
// the writing of its PAUSE, which it reports as two errors.
func cutItsOwnPause(complaints string) bool {
	return strings.Contains(complaints, "gst_rtspsrc_pause") && strings.Count(complaints, "ERROR:") == strings.Count(complaints, "Could not send message. (Received end-of-file)")
}

func hashes(pattern, text string) (found []string) {
	for _, match := range regexp.MustCompile(`(?m)^`+pattern+`([0-9a-f]{32})$`).FindAllStringSubmatch(text, -1) {
		found = append(found, match[1])
	}
	return found
}

// FFmpegHashes returns the MD5 of each decoded picture, and of each coded frame of sound. input is
// ffmpeg's options up to and including the file or URL.
func FFmpegHashes(tb testing.TB, input string) (video, audio []string) {
	tb.Helper()
	out := Run(tb, "ffmpeg", "ffmpeg", "-nostdin -v error -threads 1 "+input+" -map 0:v -map 0:a -c:a copy -vsync passthrough -f framemd5 -")
	return hashes("0,.* ", out), hashes(`1,.* `, regexp.MustCompile(`, S=.*`).ReplaceAllString(out, ""))
}

// NeedGStreamer is Need for a source from GStreamer's good plugins, and what decodes and hashes H.264.
func NeedGStreamer(tb testing.TB, source string) {
	tb.Helper()
	for _, plugin := range [][2]string{{source, "plugins-good"}, {"checksumsink", "plugins-bad"}, {"avdec_h264", "libav"}} {
		if exec.CommandContext(tb.Context(), Need(tb, "gst-inspect-1.0", "gstreamer1.0-tools"), "--exists", plugin[0]).Run() != nil {
			missing(tb, "GStreamer's "+plugin[0], "gstreamer1.0-"+plugin[1])
		}
	}
}

// GStreamerHashes returns the MD5 of each picture that the elements in unpack decode from an RTSP
// URL. A film that has its sound in a stream of its own needs that played too.
func GStreamerHashes(tb testing.TB, url, transport, unpack string) []string {
	tb.Helper()
	NeedGStreamer(tb, "rtspsrc")
	// With its usual latency of 2 s, rtspsrc gives up packets whenever a busy machine stalls for that long.
	pipeline := "-q rtspsrc name=source latency=6000 protocols=" + transport + " location=" + url +
		" source. ! " + unpack + " max-threads=1 ! checksumsink hash=md5 sync=false async=false"
	if !strings.Contains(unpack, "tsdemux") {
		pipeline += " source. ! rtpmp4gdepay ! aacparse ! avdec_aac ! fakesink async=false"
	}
	return hashes(`\S+ `, Run(tb, "gst-launch-1.0", "gstreamer1.0-tools", pipeline))
}

// WantSame lets a player stop short of the end: one that reads TS from RTP never learns that the
// last PES packet of each stream is whole.
func WantSame(tb testing.TB, what string, got, want []string, short int) {
	tb.Helper()
	if len(want) == 0 || len(got) > len(want) || len(got) < len(want)-short {
		tb.Fatalf("%d of %d %s came", len(got), len(want), what)
	}
	if sure := len(want) - short; !slices.Equal(got[:sure], want[:sure]) {
		tb.Fatalf("the %s differ from the source's", what)
	}
}
