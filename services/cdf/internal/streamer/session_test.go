package streamer

import (
	"context"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/bluenviron/gortsplib/v5/pkg/base"
)

func TestAUDPSessionOutlivesItsConnection(t *testing.T) {
	t.Parallel()
	v := startCDF(t, countedFilm(t, time.Minute)).dial(false).setup()
	v.play()
	_ = v.conn.Close()
	for range 30 {
		v.rtp(0)
	}
	v.reconnect()
	v.want(200, "PAUSE", "")
	if v.rest(); len(v.rest()) > 0 {
		t.Error("the stream did not pause")
	}
}

func TestAnInterleavedSessionEndsWithItsConnection(t *testing.T) {
	t.Parallel()
	c := startCDF(t, countedFilm(t, time.Minute))
	v := c.dial(true).setup()
	v.play()
	v.reconnect()
	(<-c.begun).awaitClose()
	v.want(454, "PAUSE", "")
}

func TestAViewerWhoStopsReadingIsDroppedAndHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	c := startCDF(t, countedFilm(t, time.Minute), func(c *cdf) { c.server.WriteTimeout = time.Second })
	stalled := c.dial(true).setup()
	stalled.play()
	viewing := <-c.begun
	other := c.dial(true).setup()
	other.play()
	for at := time.Duration(0); !viewing.isClosed(); at += 10 * time.Millisecond {
		if got := positionOf(other.rtp(0).Payload); got != at || at > patience {
			t.Fatalf("at %v the other viewer got %v", at, got)
		}
	}
}

func TestASessionKeepsItsConnectionFromIdling(t *testing.T) {
	t.Parallel()
	v := startCDF(t, countedFilm(t, time.Minute), func(c *cdf) { c.server.IdleTimeout = 500 * time.Millisecond }).dial(false).setup()
	v.play()
	for range 120 {
		v.rtp(0)
	}
	v.want(200, "TEARDOWN", "")
}

func TestASessionIsUnknownToAnotherAddress(t *testing.T) {
	t.Parallel()
	v := startCDF(t, countedFilm(t, time.Minute)).dial(false).setup()
	v.from = another(t, "127.0.0.2")
	v.reconnect()
	v.want(454, "SETUP", "", overUDP)
	v.want(454, "TEARDOWN", "")
}

func TestEachKindOfKeepAliveCounts(t *testing.T) {
	t.Parallel()
	c := startCDF(t, countedFilm(t, time.Minute))
	for name, k := range map[string]struct {
		tcp  bool
		send func(*viewer)
	}{
		"OPTIONS":            {false, func(v *viewer) { v.want(200, "OPTIONS", "") }},
		"GET_PARAMETER":      {false, func(v *viewer) { v.want(200, "GET_PARAMETER", "") }},
		"SET_PARAMETER":      {false, func(v *viewer) { v.want(200, "SET_PARAMETER", "") }},
		"unknown parameter":  {false, func(v *viewer) { v.want(451, "GET_PARAMETER", "", "Content-Length: 8", "", "ping") }},
		"no Session header":  {false, func(v *viewer) { v.session = ""; v.want(200, "OPTIONS", "") }},
		"RTCP":               {false, func(v *viewer) { v.sendTo(rtcpPort, v.sockets[1], receiverReport()) }},
		"interleaved report": {true, func(v *viewer) { must(v.conn.Write(append([]byte{'$', 1, 0, 8}, receiverReport()...))) }},
	} {
		v := c.dial(k.tcp).setup()
		c.streamer.sessions.mu.Lock()
		s := c.streamer.sessions.byID[v.session]
		c.streamer.sessions.mu.Unlock()
		before := s.lastHeard.Load()
		k.send(v)
		for deadline := time.Now().Add(patience); s.lastHeard.Load() == before; time.Sleep(time.Millisecond) {
			if time.Now().After(deadline) {
				t.Fatalf("%s did not count", name)
			}
		}
	}
}

func TestASessionEndsOnceItIsSilent(t *testing.T) {
	overBoth(t, func(t *testing.T, tcp bool) {
		const timeout = 2 * time.Second
		c := startCDF(t, countedFilm(t, time.Minute), func(c *cdf) { c.config.SessionTimeout = timeout })
		v := c.dial(tcp).setup()
		v.play()
		var last time.Time
		for start := time.Now(); time.Since(start) < timeout*5/4; v.rtp(0) {
			last = time.Now()
			v.want(200, "GET_PARAMETER", "")
		}
		v.awaitBye()
		if silent := time.Since(last); silent < timeout {
			t.Errorf("the session ended after %v of silence", silent)
		}
		(<-c.begun).awaitClose()
		v.want(454, "PLAY", "")
	})
}

func TestTheEndOfTheViewingOrTheStreamerStopsRTPWithABye(t *testing.T) {
	overBoth(t, func(t *testing.T, tcp bool) {
		c := startCDF(t, countedFilm(t, time.Minute))
		for _, end := range []func(*viewing){func(v *viewing) { v.revoke() }, func(*viewing) { c.stop() }} {
			v := c.dial(tcp).setup()
			v.play()
			v.rtp(0)
			viewing := <-c.begun
			end(viewing)
			sent := v.awaitBye().PacketCount
			v.want(454, "PLAY", "")
			v.session = ""
			if got := 1 + len(v.rest()); got != int(sent) {
				t.Errorf("%d packets came, and %d before the BYE", got, sent)
			}
			viewing.awaitClose()
		}
		c.dial(tcp).want(503, "SETUP", "", overTCP)
	})
}

func TestAViewingEndsWhileAPlayWaitsForTheFilm(t *testing.T) {
	t.Parallel()
	c := startCDF(t, countedFilm(t, time.Minute), func(c *cdf) {
		c.beforeRead = func(ctx context.Context, _ int64) error {
			viewing := <-c.begun
			c.begun <- viewing
			viewing.revoke()
			<-ctx.Done()
			time.Sleep(20 * time.Millisecond) // a Close that did not wait would come now
			return ctx.Err()
		}
	})
	c.dial(true).setup().want(454, "PLAY", "")
}

func TestCommandsFromSeveralConnectionsAtOnce(t *testing.T) {
	t.Parallel()
	c := startCDF(t, countedFilm(t, time.Minute))
	owner := c.dial(false).setup()
	var all sync.WaitGroup
	crowd := func(allowed ...base.StatusCode) {
		for _, request := range [][]string{{"PLAY"}, {"PAUSE"}, {"PLAY", "Range: npt=59.9-"}, {"PLAY", "Range: npt=5-5.1"}} {
			v := c.dial(false)
			v.session = owner.session
			all.Go(func() {
				for range commandBurst / 10 { // both crowds together stay within the session's limit
					if res := v.ask(request[0], "", request[1:]...); !slices.Contains(allowed, res.StatusCode) {
						t.Errorf("%q was answered with\n%s", request, res)
						return
					}
				}
			})
		}
	}
	crowd(base.StatusOK)
	all.Wait()

	owner.want(200, "PAUSE", "")
	owner.rest()
	next := *owner.play("Range: npt=0-").tracks[0].SequenceNumber
	if got := owner.rtp(0).SequenceNumber; got != next {
		t.Errorf("PLAY named packet %d as the next, and %d came", next, got)
	}

	crowd(base.StatusOK, base.StatusSessionNotFound)
	owner.want(200, "TEARDOWN", "")
	all.Wait()
}
