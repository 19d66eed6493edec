package streamer

import (
	"strings"
	"testing"
	"time"
)

func TestKeyFramesNeitherCostNorGainARestrictedViewerGround(t *testing.T) {
	t.Parallel()
	f := encode(t, "a.mp4", strings.Replace(minute, "-g 5", "-g 50", 1))
	// Fast forward takes a viewer past an advert without the wait.
	const advert = `{"start": "3s", "end": "8s", "no_seek_forward": true}`
	pastAdvert := func(more string) *viewer {
		v := startCDF(t, f, restricted(`{"ranges": [`+advert+more+`]}`)).dial(true).setup()
		v.play("Range: npt=0-8.5", "Scale: 64")
		v.wantNotice(endOfStream)
		return v
	}

	t.Run("a forward seek goes on", func(t *testing.T) {
		t.Parallel()
		v := startCDF(t, f, restricted(`{"no_seek_backward": true}`)).dial(true).setup()
		v.play("Range: npt=10-")
		for at, _ := v.parameters(); at < 10200*time.Millisecond; at, _ = v.parameters() {
			time.Sleep(20 * time.Millisecond)
		}
		wantNear(t, v.play("Range: npt=17-").start, 10.2, 17)
		wantNear(t, v.play("Range: npt=19-50").start, 20, 20)
	})
	t.Run("fast forward counts from the position", func(t *testing.T) {
		t.Parallel()
		v := pastAdvert("")
		wantNear(t, v.play("Scale: 2").start, 8.5, 8.5)
		wantNear(t, v.play().start, 10, 10)
		wantNear(t, v.play("Range: npt=9-").start, 10, 10)
	})
	t.Run("the position stands where the next key frame would skip an advert", func(t *testing.T) {
		t.Parallel()
		v := pastAdvert(`, {"start": "9s", "end": "15s", "no_seek_beyond": true}`)
		wantNear(t, v.play().start, 0, 0)
		at, _ := v.parameters()
		wantNear(t, at, 8.5, 8.5)
		wantNear(t, v.play("Range: npt=30-", "Scale: 2").start, 9, 9)
	})
	t.Run("rounding enters no advert", func(t *testing.T) {
		t.Parallel()
		v := startCDF(t, f, restricted(`{"ranges": [{"start": "19.998s", "end": "30s", "no_seek_beyond": true}]}`)).dial(true).setup()
		wantNear(t, v.play("Range: npt=9.997-").start, 10, 10)
		wantNear(t, v.play("Range: npt=19.997-").start, 10, 19.998)
	})
}

func TestNoRequestCutsAPicture(t *testing.T) {
	t.Parallel()
	f := encode(t, "a.mp4", "-f lavfi -i testsrc2=size=320x240:rate=2:duration=20 -pix_fmt yuv420p -c:v libx264 -preset ultrafast -g 1 -qp 10")
	for _, request := range [][]string{{"PAUSE"}, {"PLAY", "Range: npt=10-"}, {"PLAY", "Scale: 2"}} {
		v := startCDF(t, f).dial(true).setup()
		v.play()
		last := v.rtp(0)
		v.want(200, request[0], "", request[1:]...)
		for _, frame := range v.frames {
			if frame.Channel == 0 {
				must(0, last.Unmarshal(frame.Payload))
			}
		}
		if !last.Marker {
			t.Errorf("the last packet before the reply to %q ends no picture", request)
		}
	}
}
