package pacer

import (
	"context"
	"testing"
	"testing/synctest"
	"time"
)

// frames returns frames of size packets each, that last 200 ms.
func frames(count, size int) []Packet {
	packets := steady(count*size, 0, 200*ms/time.Duration(size))
	for i := size - 1; i < len(packets); i += size {
		packets[i].Marker = true
	}
	return packets
}

func TestPausesAtMarkersLoseNothingAndGainNoTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := record(t, running(t, Config{}), script(frames(4, 120), nil))
		r.bitRate = 100e6
		for range 20 {
			time.Sleep(25 * ms)
			r.PauseAtMarker()
			if at, _ := r.Progress(); !r.arrivals[len(r.arrivals)-1].Marker || at > time.Since(r.began)+DefaultBurst {
				t.Fatalf("it stopped at %v, after packet %d", at, len(r.arrivals))
			}
			r.resume()
		}
		if last := r.wantAll(480); last < 770*ms {
			t.Errorf("it ended at %v", last)
		}
	})
}

func TestAFloodOfSeeksEarnsFewWholeFrames(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const size, seeks, apart = 50, 500, 20 * ms
		open := script(frames(2, size), nil)
		r := record(t, running(t, Config{}), open)
		r.bitRate = 1e6
		var added int
		for i := range seeks {
			time.Sleep(apart)
			synctest.Wait()
			before := len(r.arrivals)
			r.Abandon(nil)
			if added += len(r.arrivals) - before; i == 0 && len(r.arrivals) != size {
				t.Fatalf("%d packets came of the first frame", len(r.arrivals))
			}
			r.Load(open)
			r.resume()
		}
		r.Pause()
		if most := (seeks*apart+maxFinishDebt).Seconds()*1e6/8/finishShare/1316 + size; added < 2*size || float64(added) > most {
			t.Errorf("%d packets were added, and at most %v may be", added, most)
		}
	})
}

func TestAFrameIsNotFinishedFromAStalledSource(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := record(t, running(t, Config{}), script(frames(1, 120), func(ctx context.Context, next int) error {
			if next > 0 {
				<-ctx.Done()
			}
			return ctx.Err()
		}))
		synctest.Wait()
		if r.Abandon(nil); time.Since(r.began) != maxFinishWait {
			t.Errorf("it took %v", time.Since(r.began))
		}
	})
}
