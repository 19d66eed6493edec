package streamer

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/pion/rtp"

	"github.com/spancast/spancast/internal/pacer"
)

// first skips the packets sent before a PLAY, which must leave no gap before the one it names.
func (v *viewer) first(g granted, track int) *rtp.Packet {
	v.t.Helper()
	for {
		p := v.rtp(track)
		if ahead := int16(p.SequenceNumber - *g.tracks[track].SequenceNumber); ahead == 0 {
			return p
		} else if ahead > 0 {
			v.t.Fatalf("packet %d never came", *g.tracks[track].SequenceNumber)
		}
	}
}

func TestSpellingsOfRange(t *testing.T) {
	t.Parallel()
	c := startCDF(t, countedFilm(t, 40*time.Second))
	for text, want := range map[string]time.Duration{
		"npt=0-": 0, "npt=0.000-": 0, "npt=00:00:30-": 30 * time.Second, "npt=now-": 0, "0.000-": 0,
		"npt=12.99-": 12 * time.Second, "npt=12.997-": 13 * time.Second,
		"npt=40-": 39 * time.Second, "npt=5-9999": 5 * time.Second,
	} {
		v := c.dial(true).setup()
		g := v.play("Range: " + text)
		if got := positionOf(v.rtp(0).Payload); g.start != want || got != want || g.end != 0 {
			t.Errorf("%s was granted as %+v and began at %v", text, g, got)
		}
	}
}

func TestARefusedRangeLeavesTheStreamPlaying(t *testing.T) {
	t.Parallel()
	v := startCDF(t, countedFilm(t, time.Minute)).dial(true).setup()
	v.want(457, "PLAY", "", "Range: npt=61-")
	v.play("Range: npt=10-")
	for _, text := range []string{"npt=61-", "npt=9-3", "npt=soon-", "npt=-2"} {
		v.want(457, "PLAY", "", "Range: "+text)
	}
	v.want(501, "PLAY", "", "Range: clock=20300101T000000Z-")
	for i := range len(v.frames) + 10 {
		if got, want := positionOf(v.rtp(0).Payload), 10*time.Second+time.Duration(i)*10*time.Millisecond; got != want {
			t.Fatalf("a packet is from %v, not %v", got, want)
		}
	}
}

func TestAFilmWithNoReadablePicturesPlaysAtNormalSpeed(t *testing.T) {
	t.Parallel()
	v := startCDF(t, countedFilm(t, time.Second)).dial(true).setup()
	if res := v.want(200, "PLAY", "", "Scale: -8"); res.Header["Scale"][0] != "1" {
		t.Errorf("the reply is %s", res)
	}
}

func TestRTPInfoNamesTheFirstPacketAfterEverySeekAndResume(t *testing.T) {
	overBoth(t, func(t *testing.T, tcp bool) {
		v := startCDF(t, countedFilm(t, 2*time.Minute)).dial(tcp).setup()
		random := rand.New(rand.NewPCG(1, 2))
		var last *rtp.Packet
		for i := range 100 {
			var lines []string
			if i%3 != 2 {
				v.want(200, "PAUSE", "")
			}
			if random.IntN(2) == 0 {
				lines = append(lines, fmt.Sprintf("Range: npt=%.3f-", random.Float64()*60))
			}
			g := v.play(lines...)
			if tcp {
				v.frames = nil // what is left must follow the reply
			}
			p := v.first(g, 0)
			if p.Timestamp != *g.tracks[0].Timestamp || positionOf(p.Payload) != g.start {
				t.Fatalf("%q gave %v and rtptime %d, but the packet is from %v at %d",
					lines, g.start, *g.tracks[0].Timestamp, positionOf(p.Payload), p.Timestamp)
			}
			// Each packet lasts 900 ticks, and so does the gap at a seek.
			if last != nil && p.Timestamp-last.Timestamp != 900*uint32(p.SequenceNumber-last.SequenceNumber) {
				t.Fatalf("RTP time jumps from %+v to %+v", last.Header, p.Header)
			}
			last = p
		}
	})
}

func TestNothingIsSentOrLostInAPause(t *testing.T) {
	overBoth(t, func(t *testing.T, tcp bool) {
		v := startCDF(t, countedFilm(t, time.Minute)).dial(tcp).setup()
		v.play()
		packets := []*rtp.Packet{v.rtp(0)}
		v.want(200, "PAUSE", "")
		packets = append(packets, v.rest()...)
		if more := v.rest(); len(more) > 0 {
			t.Fatalf("%d packets came in the pause", len(more))
		}
		g := v.play()
		if want := time.Duration(len(packets)) * 10 * time.Millisecond; g.start != want || positionOf(v.rtp(0).Payload) != want {
			t.Errorf("play went on at %v, not %v", g.start, want)
		}
	})
}

func TestAFilmPlaysThroughBothWrapsToItsByeAndAgain(t *testing.T) {
	overBoth(t, func(t *testing.T, tcp bool) {
		numbers := pacer.Track{SSRC: 9, Sequence: 65530, Timestamp: math.MaxUint32 - 2000}
		c := startCDF(t, countedFilm(t, time.Second), func(c *cdf) { c.numbers = &numbers })
		v := c.dial(tcp).setup()
		asked := time.Now()
		v.play()
		for i := range 100 {
			p := v.rtp(0)
			if p.SequenceNumber != numbers.Sequence+uint16(i) || p.Timestamp != numbers.Timestamp+uint32(i)*900 ||
				p.SSRC != 9 || p.PayloadType != 33 || len(p.Payload) != 7*188 {
				t.Fatalf("packet %d is %+v", i, p.Header)
			}
		}
		if _, bye := v.report(0); bye {
			t.Error("no report came before the BYE")
		}
		if r := v.awaitBye(); r.PacketCount != 100 || r.OctetCount != 100*7*188 {
			t.Errorf("the last report is %v", r)
		}
		if took := time.Since(asked); took < 900*time.Millisecond+goodbyeDelay {
			t.Errorf("the BYE came after only %v", took)
		}

		if g := v.play(); g.start != 0 || v.rtp(0).SequenceNumber != numbers.Sequence+100 {
			t.Errorf("the film began again at %v", g.start)
		}
		v.want(200, "TEARDOWN", "")
		viewing := <-c.begun
		if want := int64(101+len(v.rest())) * (12 + 7*188); !viewing.isClosed() || viewing.sent != want {
			t.Errorf("Close was told of %d bytes, not %d", viewing.sent, want)
		}
		v.want(454, "PLAY", "")
	})
}

func TestAPauseAtTheEndDoesNotRestartTheFilm(t *testing.T) {
	t.Parallel()
	v := startCDF(t, countedFilm(t, 100*time.Millisecond)).dial(true).setup()
	v.play()
	v.awaitBye()
	v.want(200, "PAUSE", "")
	if g := v.play(); g.start != 100*time.Millisecond || v.awaitBye().PacketCount != 10 {
		t.Errorf("play went on at %v", g.start)
	}
}

func TestAnEndTimeIsHonoured(t *testing.T) {
	t.Parallel()
	v := startCDF(t, countedFilm(t, time.Minute)).dial(true).setup()
	if g := v.play("Range: npt=3.8-4"); g.start != 3*time.Second || g.end != 4*time.Second {
		t.Errorf("granted %+v", g)
	}
	if r := v.awaitBye(); r.PacketCount != 100 {
		t.Errorf("%d packets were sent", r.PacketCount)
	}
	if g := v.play(); g.start != 4*time.Second || g.end != 0 {
		t.Errorf("play went on with %+v", g)
	}
	if g := v.play("Range: npt=-50"); g.end != 50*time.Second {
		t.Errorf("a new end gave %+v", g)
	}
}

func TestAFailedReadEndsTheStreamAndNotTheSession(t *testing.T) {
	t.Parallel()
	const bad = 200 * 7 * 188
	v := startCDF(t, countedFilm(t, time.Minute), func(c *cdf) {
		c.beforeRead = func(_ context.Context, offset int64) error {
			if offset > 0 && offset <= bad {
				return errors.New("bad sector")
			}
			return nil
		}
	}).dial(true).setup()
	v.play()
	v.awaitBye()
	v.want(500, "PLAY", "", "Range: npt=1-")
	if got := positionOf(v.first(v.play("Range: npt=30-"), 0).Payload); got != 30*time.Second {
		t.Errorf("play went on at %v", got)
	}
}

// The sound's edit list delays it by half a second, less the 1,024 samples that prime the decoder.
func TestTracksStayTogether(t *testing.T) {
	t.Parallel()
	f := encode(t, "late.mp4", pictures+"-itsoffset 0.5 "+sound+asH264)
	const soundStarts, frame, tolerance = 0.5 - 1024.0/48000, 1024.0 / 48000, 0.0015
	v := startCDF(t, f).dial(true).setup().setup()
	since := func(to, from uint32, rate float64) float64 { return float64(int32(to-from)) / rate }
	for _, start := range []float64{0, 2, 1} {
		g := v.play(fmt.Sprintf("Range: npt=%v-", start))
		v.frames = nil
		picture, audio := v.first(g, 0), v.first(g, 1)
		if g.start.Seconds() != start || picture.Timestamp != *g.tracks[0].Timestamp {
			t.Errorf("from %v: granted %v, and the first picture is at %d, not %d", start, g.start, picture.Timestamp, *g.tracks[0].Timestamp)
		}
		heard := start + since(audio.Timestamp, *g.tracks[1].Timestamp, 48000)
		if math.Abs(heard-max(start, soundStarts)) > 0.1 || math.Abs(math.Remainder(heard-soundStarts, frame)) > tolerance {
			t.Errorf("from %v: by RTP-Info the sound starts at %v", start, heard)
		}
		a, _ := v.report(0)
		b, _ := v.report(1)
		if apart := since(a.RTPTime, *g.tracks[0].Timestamp, 90000) - since(b.RTPTime, *g.tracks[1].Timestamp, 48000); a.NTPTime != b.NTPTime || math.Abs(apart) > tolerance {
			t.Errorf("from %v: the sender reports are %v s apart", start, apart)
		}
		v.want(200, "PAUSE", "")
		if g := v.play(); v.first(g, 0).Timestamp != *g.tracks[0].Timestamp {
			t.Errorf("from %v: on resuming, rtptime is not the first picture's", start)
		}
	}
}

func TestSenderReportsRecurAndKeepToTheClock(t *testing.T) {
	t.Parallel()
	v := startCDF(t, countedFilm(t, time.Minute)).dial(false).setup()
	v.play()
	a, _ := v.report(0)
	b, bye := v.report(0)
	wall, media := float64(b.NTPTime-a.NTPTime)/(1<<32), float64(b.RTPTime-a.RTPTime)/90000
	// A stall of this process puts the media's clock back, but nothing puts it forward.
	if bye || media <= 0 || media > wall+0.001 || b.PacketCount <= a.PacketCount {
		t.Errorf("the reports are %v and %v", a, b)
	}
	if year := time.Unix(int64(b.NTPTime>>32)-2_208_988_800, 0).Year(); year != time.Now().Year() {
		t.Errorf("the report is from %d", year)
	}
}
