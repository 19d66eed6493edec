package pacer

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pion/rtp"
)

const ms = time.Millisecond

type sourceFunc func(*Chunk) error

func (f sourceFunc) Fill(c *Chunk) error { return f(c) }

// script plays packets whose payloads, if there is room, start with their numbers. before is called
// ahead of each chunk, unless it is nil.
func script(packets []Packet, before func(ctx context.Context, next int) error) Opener {
	return func(ctx context.Context) Source {
		next := 0
		return sourceFunc(func(c *Chunk) error {
			if before != nil {
				if err := before(ctx, next); err != nil {
					return err
				}
			}
			for ; c.HasRoom(); next++ {
				if next == len(packets) {
					return io.EOF
				}
				payload := c.Add(packets[next])
				clear(payload)
				copy(payload, binary.LittleEndian.AppendUint32(nil, uint32(next)))
			}
			return nil
		})
	}
}

func steady(count int, from, apart time.Duration) []Packet {
	packets := make([]Packet, count)
	for i := range packets {
		at := from + time.Duration(i)*apart
		packets[i] = Packet{Due: at, Shown: at, Size: 1316}
	}
	return packets
}

// running returns a pacer that runs until the test ends.
func running(tb testing.TB, cfg Config) *Pacer {
	p := New(cfg)
	var run sync.WaitGroup
	run.Go(func() { _ = p.Run(tb.Context()) })
	tb.Cleanup(run.Wait)
	return p
}

type arrival struct {
	rtp.Header
	at     time.Duration
	number int
}

// recorder is a Tunnel, and the stream that feeds it.
type recorder struct {
	*Stream
	t         *testing.T
	began     time.Time
	ended     chan struct{}
	congested atomic.Bool
	arrivals  []arrival // the wheel's lock guards it
}

func record(t *testing.T, p *Pacer, open Opener) *recorder {
	r := &recorder{t: t, began: time.Now(), ended: make(chan struct{}, 1)}
	r.Stream = p.NewStream(t.Context(), StreamConfig{Tracks: []Track{{ClockRate: 90_000}}, Tunnel: r, Ended: r.ended})
	t.Cleanup(func() { r.Close() })
	r.Load(open)
	r.resume()
	return r
}

func (r *recorder) resume() {
	if _, err := r.Cue(r.t.Context(), 0); err != nil {
		r.t.Fatal(err)
	}
	r.Start()
}

func (r *recorder) Congested() bool { return r.congested.Load() }
func (r *recorder) Flush()          {}

func (r *recorder) QueueFrame(_ uint8, packet []byte) {
	a := arrival{at: time.Since(r.began), number: int(binary.LittleEndian.Uint32(packet[HeaderSize:]))}
	if _, err := a.Unmarshal(packet); err != nil {
		r.t.Error(err)
	}
	r.arrivals = append(r.arrivals, a)
}

// wantAll waits for the end, and returns when the last packet came.
func (r *recorder) wantAll(count int) time.Duration {
	r.t.Helper()
	<-r.ended
	if len(r.arrivals) != count || !errors.Is(r.Err(), io.EOF) {
		r.t.Fatalf("%d of %d packets came, and then %v", len(r.arrivals), count, r.Err())
	}
	for i, a := range r.arrivals {
		if a.number != i || a.SequenceNumber != uint16(i) {
			r.t.Fatalf("packet %d is %+v", i, a)
		}
	}
	return r.arrivals[count-1].at
}

// most returns the most packets that came within less than a time.
func (r *recorder) most(within time.Duration) (most int) {
	first := 0
	for last, a := range r.arrivals {
		for a.at-r.arrivals[first].at >= within {
			first++
		}
		most = max(most, last-first+1)
	}
	return most
}

func TestPacketsLeaveOnTimeInBoundedBursts(t *testing.T) {
	for _, c := range []struct {
		burst, apart time.Duration
		count, most  int
	}{
		{20 * ms, 2632 * time.Microsecond, 2000, 8},
		{20 * ms, 500 * time.Microsecond, 2000, 40},
		{4 * ms, ms, 500, 4},
		{100 * ms, 10 * ms, 500, 10},
		{20 * ms, time.Hour / 100, 3, 1}, // many turns of the wheel apart
	} {
		synctest.Test(t, func(t *testing.T) {
			p := running(t, Config{Burst: c.burst})
			r := record(t, p, script(steady(c.count, 5*time.Hour, c.apart), nil))
			r.wantAll(c.count)
			for i, a := range r.arrivals {
				due := time.Duration(i) * c.apart
				if late := a.at - due; late > maxTick || late < -c.burst-maxTick || a.Timestamp != uint32((due*9+50_000)/100_000) {
					t.Fatalf("%+v: packet %d, due at %v, is %+v", c, i, due, a)
				}
			}
			if s := p.Stats(); r.most(1) != c.most || s.Packets != uint64(c.count) || s.Bytes != s.Packets*1328 || s.LateBursts > 0 {
				t.Errorf("%+v: the largest burst is %d packets, and the counts are %+v", c, r.most(1), s)
			}
		})
	}
}

func TestBurstsKeepInStepWithRuns(t *testing.T) {
	// Runs of 32 ms each start a burst. Those of 4 ms share one, or the stream would fall behind.
	for _, c := range []struct{ run, packets, most int }{{16, 1600, 10}, {2, 1600, 6}} {
		synctest.Test(t, func(t *testing.T) {
			packets := steady(c.packets, 0, 2*ms)
			for i := range packets {
				packets[i].StartsRun = i%c.run == 0
			}
			r := record(t, running(t, Config{}), script(packets, nil))
			if last := r.wantAll(c.packets); last > packets[c.packets-1].Due+maxTick || r.most(1) != c.most {
				t.Errorf("%+v: the last packet came at %v, and the largest burst is %d packets", c, last, r.most(1))
			}
			for i := c.run; c.run > c.most && i < c.packets; i += c.run {
				if r.arrivals[i].at == r.arrivals[i-1].at {
					t.Fatalf("the run at packet %d starts within a burst", i)
				}
			}
		})
	}
}

func stallAt(packet int, stall time.Duration) func(context.Context, int) error {
	return func(_ context.Context, next int) error {
		if next >= packet {
			time.Sleep(stall)
			stall = 0
		}
		return nil
	}
}

func TestASlowSourceStallsOnlyItselfAndDoesNotFloodAfterwards(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := running(t, Config{})
		slow := record(t, p, script(steady(1000, 0, 2*ms), stallAt(300, 3*time.Second)))
		other := record(t, p, script(steady(1000, 0, 2*ms), nil))
		if end := other.wantAll(1000); end > 2*time.Second {
			t.Errorf("the other stream ended at %v", end)
		}
		if slow.wantAll(1000); slow.most(100*ms) > 60 {
			t.Errorf("%d packets came in the time of 50", slow.most(100*ms))
		}
	})
}

func TestAShortDelayIsMadeUpGently(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := running(t, Config{})
		r := record(t, p, script(steady(1000, 0, 2*ms), stallAt(300, 250*ms)))
		if end := r.wantAll(1000); end > 2*time.Second || r.most(1) > 10 || r.most(150*ms) > 100 || p.Stats().LateBursts == 0 {
			t.Errorf("the end came at %v, with %d packets in the time of 75; %+v", end, r.most(150*ms), p.Stats())
		}
	})
}

func TestACongestedTunnelLosesNothingAndIsNotFlooded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := running(t, Config{})
		r := record(t, p, script(steady(1000, 0, 2*ms), nil))
		time.Sleep(501 * ms)
		r.congested.Store(true)
		time.Sleep(5 * time.Second)
		r.congested.Store(false)
		if end := r.wantAll(1000); end < 6900*ms || r.most(100*ms) > 50 || p.Stats().LateBursts > 0 {
			t.Errorf("the end came at %v, with %d packets in the time of 50; %+v", end, r.most(100*ms), p.Stats())
		}
	})
}

func TestPausingAndStartingDoesNotSpeedAStreamUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := record(t, running(t, Config{}), script(steady(1000, 0, 2*ms), nil))
		for range 1000 {
			time.Sleep(ms)
			r.resume()
		}
		if end := r.wantAll(1000); end < 1970*ms {
			t.Errorf("the end came at %v", end)
		}
	})
}

func TestANewSourceGoesOnInSequenceAndTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		packets := steady(1000, time.Minute, 10*ms)
		packets[0].Shown += 300 * ms // as a frame that B-frames follow
		r := record(t, running(t, Config{}), script(packets, nil))
		time.Sleep(95 * ms)
		r.Load(script(steady(1, time.Second, 0), nil))
		time.Sleep(time.Hour)
		shown, _ := r.Cue(t.Context(), 0)
		promised := r.ReportsAt(shown)[0]
		r.Start()
		<-r.ended
		want := Report{Sequence: 10, Timestamp: 310 * 90, Packets: 10, PayloadBytes: 13160}
		if got := r.arrivals[10]; promised != want || got.SequenceNumber != want.Sequence || got.Timestamp != want.Timestamp {
			t.Errorf("promised %+v and sent %+v, want %+v", promised, got, want)
		}
		time.Sleep(time.Second)
		if _, reports := r.Reports(); reports[0].Timestamp != want.Timestamp+90_000 {
			t.Errorf("a second later the clock is at %d", reports[0].Timestamp)
		}
	})
}

func TestCueFindsTheLeadTrackAsFarAsTheChunksReach(t *testing.T) {
	for at, want := range map[int]time.Duration{3: 3 * ms, 70: 70 * ms, 150: 0} {
		packets := steady(200, 0, ms)
		packets[at].Track = 1
		s := New(Config{}).NewStream(t.Context(), StreamConfig{Tracks: make([]Track, 2)})
		s.Load(script(packets, nil))
		if got, err := s.Cue(t.Context(), 1); got != want || err != nil {
			t.Errorf("with the lead's packet at %d, Cue gave %v, %v", at, got, err)
		}
		s.Close()
	}
}

func TestASourcesErrorFollowsItsPackets(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		broken := errors.New("broken")
		r := record(t, running(t, Config{}), script(steady(1000, 0, ms), func(_ context.Context, next int) error {
			if next > 0 {
				return broken
			}
			return nil
		}))
		if <-r.ended; !errors.Is(r.Err(), broken) || len(r.arrivals) != ChunkSize/1328 {
			t.Errorf("%d packets came, and then %v", len(r.arrivals), r.Err())
		}
	})
}

func TestCloseWaitsForTheSourceAndGivesTheMemoryBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := New(Config{})
		var streams []*Stream
		var reading atomic.Int32
		for range 3 {
			s := p.NewStream(t.Context(), StreamConfig{Tracks: make([]Track, 1), BitRate: 80e6})
			s.Load(script(nil, func(ctx context.Context, _ int) error {
				reading.Add(1)
				defer reading.Add(-1)
				<-ctx.Done()
				time.Sleep(time.Second)
				return ctx.Err()
			}))
			streams = append(streams, s)
		}
		synctest.Wait()
		slabs := len(p.blocks.slabs)
		for _, s := range streams {
			s.Close()
		}
		if reading.Load() != 0 || slabs != 2 || len(p.blocks.slabs) != 0 {
			t.Errorf("%d reads and %d of %d slabs are left", reading.Load(), len(p.blocks.slabs), slabs)
		}
	})
}

func TestAWheelWithNoStreamPlayingSleeps(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := record(t, running(t, Config{}), script(steady(100, 0, 10*ms), nil))
		synctest.Wait()
		r.Pause()
		if _, busy := r.wheel.step(); busy {
			t.Error("the wheel wants to be woken")
		}
	})
}

func TestTicksRoundAndWrap(t *testing.T) {
	track := Track{ClockRate: 90_000}
	for d, want := range map[time.Duration]uint32{
		33_366 * time.Microsecond: 3003,
		12 * 24 * time.Hour:       12 * 24 * 3600 * 90_000 % (1 << 32),
		-10 * ms:                  1<<32 - 900,
	} {
		if got := track.ticks(d); got != want {
			t.Errorf("%v is %d ticks, want %d", d, got, want)
		}
	}
}
