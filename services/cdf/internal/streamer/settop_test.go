package streamer

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/spancast/spancast/internal/config"
)

func TestSetTopBoxesGetTheFileItselfWithNoDescribe(t *testing.T) {
	t.Parallel()
	f := countedFilm(t, time.Second)
	for _, protocol := range []string{"RAW/RAW/UDP", "MP2T/H2221/UDP", "MP2T/H2221/TCP", "MP2T/RTP/UDP", "MP2T/RTP/TCP"} {
		t.Run(protocol, func(t *testing.T) {
			t.Parallel()
			v, offer, header := startCDF(t, f).dial(strings.HasSuffix(protocol, "TCP")), ";interleaved=0-1", 0
			if !v.tcp {
				v.sockets = v.listen(loopback)
				offer = fmt.Sprint(";client_port=", portOf(v.sockets[0]))
			}
			if strings.Contains(protocol, "RTP") {
				header = 12
			}
			res := v.want(200, "SETUP", "", "Transport: "+protocol+";unicast"+offer)
			if v.session = res.Header["Session"][0]; !strings.HasPrefix(res.Header["Transport"][0], protocol+";unicast"+offer) {
				t.Errorf("the reply is %s", res)
			}
			v.want(200, "PLAY", "")
			want := make([]byte, 7*188)
			for i := range int64(100) {
				if must(f.media.ReadAt(want, i*7*188)); string(v.receive(0)[header:]) != string(want) {
					t.Fatalf("packet %d differs from the file", i)
				}
			}
			v.wantNotice(endOfStream)
			if header == 0 && !v.tcp {
				if _, came := readUDP(v.sockets[1], 100*time.Millisecond); came {
					t.Error("RTCP came with bare TS")
				}
			}
		})
	}
}

func TestAnMP4IsOfferedByTheNextTransportAfterThoseForTS(t *testing.T) {
	t.Parallel()
	v := startCDF(t, encode(t, "a.mp4", pictures+asH264)).dial(true)
	v.want(461, "SETUP", "", "Transport: RAW/RAW/UDP;unicast;client_port=5000")
	if res := v.want(200, "SETUP", "", "Transport: MP2T/H2221/TCP,RTP/AVP/TCP"); !strings.HasPrefix(res.Header["Transport"][0], "RTP/AVP/TCP") {
		t.Errorf("the reply is %s", res)
	}
}

func TestAFastStartIsAskedForAtEachSeekButNeverWhenRestricted(t *testing.T) {
	t.Parallel()
	for restrictions, want := range map[string]int32{"{}": 2, `{"no_seek_backward": true}`: 0} {
		c := startCDF(t, countedFilm(t, time.Minute), restricted(restrictions), func(c *cdf) { c.qos.FastStart = config.FastStart(time.Second) })
		v := c.dial(true).setup()
		v.play()
		v.want(200, "PAUSE", "")
		v.play()
		if v.play("Range: npt=30-"); c.hurried.Load() != want {
			t.Errorf("%s: %d fast starts", restrictions, c.hurried.Load())
		}
	}
}
