package streamer

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bluenviron/gortsplib/v5/pkg/base"
	"google.golang.org/protobuf/encoding/protojson"

	"github.com/spancast/spancast/internal/rtsp"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

// minute is ffmpeg's options for a film of that length, with a key frame every second.
const minute = "-f lavfi -i testsrc2=size=64x64:rate=5:duration=60 -f lavfi -i sine=sample_rate=8000:duration=60 " +
	"-pix_fmt yuv420p -c:v libx264 -preset veryfast -g 5 -sc_threshold 0 -c:a aac "

func overBothContainers(t *testing.T, test func(t *testing.T, f *film)) {
	t.Parallel()
	for _, name := range []string{"a.mp4", "a.ts"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, encode(t, name, minute))
		})
	}
}

func restricted(json string) func(*cdf) {
	return func(c *cdf) {
		c.restrictions = new(commonv1.Restrictions)
		must(0, protojson.Unmarshal([]byte(json), c.restrictions))
	}
}

func (v *viewer) wantNotice(notice string) *base.Request {
	v.t.Helper()
	for len(v.notices) == 0 {
		if !v.readFrame() {
			v.t.Fatal("a reply came with no request")
		}
	}
	got := v.notices[0]
	if v.notices = v.notices[1:]; got.Method != base.Announce || got.Header["Notice"][0] != notice ||
		got.URL.String() != v.cdf.url || !strings.HasPrefix(v.session, got.Header["Session"][0]) {
		v.t.Fatalf("want the notice %s, got\n%s", notice, got)
	}
	return got
}

func (v *viewer) parameters() (position time.Duration, scale float64) {
	v.t.Helper()
	res := v.want(200, "GET_PARAMETER", "", "Content-Length: 19", "", "Position\r\nscale")
	var seconds float64
	must(fmt.Sscanf(string(res.Body), "Position: %f\r\nscale: %f\r\n", &seconds, &scale))
	return time.Duration(seconds * float64(time.Second)), scale
}

func wantNear(t testing.TB, got time.Duration, least, most float64) {
	t.Helper()
	if got.Seconds() < least || got.Seconds() > most {
		t.Errorf("the position is %v, want %v to %v s", got, least, most)
	}
}

func startOf(header base.Header) time.Duration {
	return must(rtsp.ParseRange(header["Range"][0])).Start
}

func (c *cdf) wantEvents(want ...string) {
	c.t.Helper()
	var got []string
	for range want {
		got = append(got, strings.TrimPrefix(await(c.t, "an event", c.events).GetKind().String(), "EVENT_KIND_"))
	}
	if !slices.Equal(got, want) {
		c.t.Errorf("the events are %v, want %v", got, want)
	}
}

func TestFastForwardAndRewindRunToTheFilmsEnds(t *testing.T) {
	overBothContainers(t, func(t *testing.T, f *film) {
		c := startCDF(t, f)
		v := c.dial(true).setup()
		if res := v.want(200, "PLAY", "", "Range: npt=30-", "Scale: 100"); res.Header["Scale"][0] != "64" {
			t.Errorf("the reply is %s", res)
		}
		wantNear(t, startOf(v.wantNotice(endOfStream).Header), 59.5, 61)
		v.awaitBye()

		g := v.play("Scale: -64")
		v.frames = nil
		if wantNear(t, g.start, 58.5, 60); v.first(g, 0).Timestamp != *g.tracks[0].Timestamp {
			t.Error("rtptime is not the first packet's")
		}
		wantNear(t, startOf(v.wantNotice(startOfStream).Header), 0, 0)
		if position, scale := v.parameters(); position != 0 || scale != 0 {
			t.Errorf("at the start the position is %v and the scale %v", position, scale)
		}
		v.play("Scale: -8")
		v.wantNotice(startOfStream)
		wantNear(t, v.play().start, 0, 0)
		v.want(200, "TEARDOWN", "")
		c.wantEvents("SETUP", "SEEK", "END_OF_STREAM", "PLAY", "START_OF_STREAM", "PLAY", "START_OF_STREAM", "PLAY", "TEARDOWN")
	})
}

func TestThePositionFollowsTheScale(t *testing.T) {
	overBothContainers(t, func(t *testing.T, f *film) {
		for _, scale := range []float64{0.25, 1, 8, -8} {
			v := startCDF(t, f).dial(true).setup()
			asked := time.Now()
			from := v.play("Range: npt=30.5-", fmt.Sprint("Scale: ", scale)).start
			moved := func(to time.Duration) time.Duration { return time.Duration(float64(to-from) / scale) }
			for position := from; moved(position) < 400*time.Millisecond; time.Sleep(20 * time.Millisecond) {
				// A burst leaves up to 20 ms early, and a tick 5 ms.
				if position, _ = v.parameters(); moved(position) < 0 || moved(position) > time.Since(asked)+30*time.Millisecond {
					t.Fatalf("at scale %v it went from %v to %v in %v", scale, from, position, time.Since(asked))
				}
			}
			paused := startOf(v.want(200, "PAUSE", "").Header)
			time.Sleep(50 * time.Millisecond)
			position, _ := v.parameters()
			wantNear(t, position, paused.Seconds()-0.001, paused.Seconds()+0.001)
			wantNear(t, v.play().start, paused.Seconds()-1.01, paused.Seconds()+1)
		}
	})
}

func TestBadScalesAndParameters(t *testing.T) {
	t.Parallel()
	v := startCDF(t, encode(t, "a.mp4", minute)).dial(true).setup()
	v.want(400, "PLAY", "", "Scale: 0")
	v.want(400, "PLAY", "", "Scale: fast")
	v.want(457, "PLAY", "", "Scale: -2", "Range: npt=10-20")
	v.want(451, "GET_PARAMETER", "", "Content-Length: 10", "", "jitter")
	if g := v.play("Scale: -64", "Range: npt=20-10"); g.end != 10*time.Second {
		t.Errorf("granted %+v", g)
	}
	wantNear(t, startOf(v.wantNotice(startOfStream).Header), 10, 10)
}

func TestFastForwardDropsToNormalSpeedAtAnAdvertThatCannotBeSkipped(t *testing.T) {
	overBothContainers(t, func(t *testing.T, f *film) {
		c := startCDF(t, f, restricted(`{"ranges": [{"start": "20.5s", "end": "55s", "no_fast_forward": true, "no_seek_forward": true}]}`))
		v := c.dial(true).setup()
		v.want(403, "PLAY", "", "Range: npt=57-")
		v.play("Scale: 32")
		notice := v.wantNotice(scaleChanged)
		if wantNear(t, startOf(notice.Header), 19.5, 20.5); notice.Header["Scale"][0] != "1" || notice.Header["RTP-Info"] == nil {
			t.Errorf("the notice is %s", notice)
		}
		for position, scale := v.parameters(); position < 20500*time.Millisecond; position, scale = v.parameters() {
			if time.Sleep(20 * time.Millisecond); scale != 1 {
				t.Fatalf("the scale is %v", scale)
			}
		}
		if res := v.want(200, "PLAY", "", "Scale: 8"); res.Header["Scale"][0] != "1" {
			t.Errorf("the reply is %s", res)
		}
		v.want(403, "PLAY", "", "Range: npt=57-")
		c.wantEvents("SETUP", "REFUSED", "PLAY", "SCALE_FORCED", "PLAY", "REFUSED")
	})
}

func TestRewindAndSeeksBackStopAtARestriction(t *testing.T) {
	overBothContainers(t, func(t *testing.T, f *film) {
		v := startCDF(t, f, restricted(`{"ranges": [{"end": "20.5s", "no_seek_backward": true}]}`)).dial(true).setup()
		v.play("Range: npt=40-")
		wantNear(t, v.play("Range: npt=0-").start, 19.5, 20.5)
		v.play("Range: npt=40-", "Scale: -32")
		wantNear(t, startOf(v.wantNotice(scaleChanged).Header), 19.5, 20.5)
	})
}

func TestAShortTrackDoesNotCarryAViewerPastAnAdvert(t *testing.T) {
	t.Parallel()
	f := encode(t, "a.mp4", strings.Replace(minute, "8000:duration=60", "8000:duration=0.2", 1))
	v := startCDF(t, f, restricted(`{"no_seek_beyond": true}`)).dial(true)
	v.session = v.want(200, "SETUP", "/trackID=1", overTCP).Header["Session"][0]
	v.play("Range: npt=0-50")
	v.wantNotice(endOfStream)
	wantNear(t, v.play().start, 0, 1)
}

func TestAFloodOfCommandsIsRefusedAndLeavesTheSession(t *testing.T) {
	t.Parallel()
	v := startCDF(t, countedFilm(t, time.Minute)).dial(true).setup()
	for sent := 0; v.ask("PAUSE", "").StatusCode != base.StatusServiceUnavailable; sent++ {
		if sent > 100*commandBurst {
			t.Fatal("no command was refused")
		}
	}
	time.Sleep(2 * time.Second / commandsPerSecond)
	v.play()
}
