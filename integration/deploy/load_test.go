package deploy

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pion/rtp"

	"github.com/spancast/spancast/integration/rig"
	"github.com/spancast/spancast/internal/testtool"
)

const (
	viewers = 4
	// longestSilence allows for a frozen CDF to be noticed, on a machine that runs the whole CDN.
	longestSilence = 8 * time.Second
	// settling outlasts a fault and its takeovers, and is less than the sessions' timeout.
	settling = 12 * time.Second
)

// load is ingests, downloads and streams. Requests may fail during a fault, but what comes must be right.
type load struct {
	*site
	stopped context.CancelFunc
	workers sync.WaitGroup
	// demo is the film that the streams repeat.
	demo []byte

	requests, failures, bytes, packets, streams atomic.Int64

	mu sync.Mutex
	// ingested and deleted are what has been acknowledged.
	ingested []file
	deleted  []deletion
	// checked counts the deletions that have been looked at again.
	checked  int
	silences []time.Duration
}

type deletion struct {
	session string
	at      time.Time
}

type file struct {
	id   string
	size int
}

func (f file) bytes() []byte {
	data := make([]byte, f.size)
	_, _ = rand.NewChaCha8(sha256.Sum256([]byte(f.id))).Read(data)
	return data
}

func startLoad(s *site) *load {
	ctx, stop := context.WithCancel(s.t.Context())
	l := &load{site: s, stopped: stop}
	s.t.Cleanup(l.workers.Wait)
	var err error
	l.demo, err = os.ReadFile(demoFilm)
	check(s.t, err)
	long, err := os.ReadFile(testtool.FFmpeg(s.t, "long.mp4", "-stream_loop", "11", "-i", demoFilm, "-c", "copy"))
	check(s.t, err)
	for i := range viewers { // each goes to a CDF of its own choice
		if status, answer, err := s.call(ctx, "manager", http.MethodPut, fmt.Sprint("/v1/assets/long-", i), string(long)); status != http.StatusOK {
			s.t.Fatalf("ingest: %s %v", answer, err)
		}
		l.repeat(ctx, 0, func() { l.stream(ctx, fmt.Sprint("long-", i)) })
	}
	l.repeat(ctx, time.Second, l.ingest)
	l.repeat(ctx, time.Second, l.wantDeletedGone)
	l.repeat(ctx, 50*time.Millisecond, func() { l.download(ctx, "") })
	for _, path := range []string{"CDF", "CCF_PROXY"} {
		l.repeat(ctx, 200*time.Millisecond, func() { l.download(ctx, path) })
	}
	return l
}

func (l *load) repeat(ctx context.Context, pause time.Duration, work func()) {
	l.workers.Go(func() {
		for ; ctx.Err() == nil; time.Sleep(pause) {
			work()
		}
	})
}

func (l *load) stop() {
	l.stopped()
	l.workers.Wait()
	slices.Sort(l.silences)
	l.t.Logf("%d requests, of which %d failed; %d bytes and %d RTP packets checked; %d ingests; %d sessions; %d streams, with silences of %v",
		l.requests.Load(), l.failures.Load(), l.bytes.Load(), l.packets.Load(), len(l.ingested), len(l.deleted), l.streams.Load(), l.silences)
	if l.bytes.Load() == 0 || l.packets.Load() == 0 || len(l.ingested) == 0 {
		l.t.Error("part of the load never got through")
	}
}

func (l *load) count(succeeded bool) bool {
	if l.requests.Add(1); !succeeded {
		l.failures.Add(1)
	}
	return succeeded
}

func (l *load) ingest() {
	f := file{fmt.Sprint("file-", rand.Uint64()), 1 + rand.N(1<<20)}
	if status, _, _ := l.call(l.t.Context(), "manager", http.MethodPut, "/v1/assets/"+f.id, string(f.bytes())); l.count(status == http.StatusOK) {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.ingested = append(l.ingested, f)
	}
}

// inSession does as a platform should: it repeats both requests until they are answered.
func (l *load) inSession(ctx context.Context, id, mode, more string, use func(url string)) {
	var session rig.Session
	request := rig.SessionRequest(id, fmt.Sprintf("198.18.%d.%d", rand.N(256), rand.N(256)), mode, fmt.Sprintf(`%s, "request_id": "%d"`, more, rand.Uint64()))
	persist := func(method, path, body string) (answer []byte) {
		err := rig.Until(func() (err error) {
			var status int
			if status, answer, err = l.call(l.t.Context(), "iptv", method, path, body); !l.count(err == nil && status == http.StatusOK) && l.t.Context().Err() == nil {
				time.Sleep(200 * time.Millisecond)
				return fmt.Errorf("%s %s: %d %s: %w", method, path, status, answer, err)
			}
			return nil
		})
		if err != nil {
			l.t.Error(err)
		}
		return answer
	}
	if json.Unmarshal(persist(http.MethodPost, "/v1/cu/sessions", request), &session) != nil || session.ID == "" {
		return
	}
	if ctx.Err() == nil {
		use(session.URL)
	}
	persist(http.MethodDelete, "/v1/cu/sessions/"+session.ID, "")
	l.mu.Lock()
	defer l.mu.Unlock()
	l.deleted = append(l.deleted, deletion{session.ID, time.Now()})
}

// download takes a range by the router, or in a session with that path.
func (l *load) download(ctx context.Context, path string) {
	l.mu.Lock()
	known := l.ingested
	l.mu.Unlock()
	if len(known) == 0 {
		return
	}
	f := known[len(known)-1-rand.N(min(len(known), 1+rand.N(100)))] // mostly new ones, which are not cached yet
	from := rand.N(f.size)
	verify := func(status int, body []byte, err error) {
		if l.count(status == http.StatusPartialContent && err == nil); status != http.StatusPartialContent {
			return
		}
		if want := f.bytes()[from:]; !bytes.HasPrefix(want, body) || err == nil && len(body) < len(want) {
			l.t.Errorf("the %d bytes of %s from %d on are wrong", len(body), f.id, from)
		}
		l.bytes.Add(int64(len(body)))
	}
	header := []string{"Range", fmt.Sprintf("bytes=%d-", from)}
	if path == "" {
		verify(l.call(l.t.Context(), "cdncf", http.MethodGet, "/vod/"+f.id, "", header...))
		return
	}
	l.inSession(ctx, f.id, "DOWNLOAD", `, "download_path": "DOWNLOAD_PATH_`+path+`"`, func(url string) {
		verify(l.fetch(l.t.Context(), http.MethodGet, url, "", header...))
	})
}

func (l *load) stream(ctx context.Context, id string) {
	l.inSession(ctx, id, "STREAMING", `, "control": "CONTROL_PATH_CCF"`, func(url string) {
		v, err := rig.Watch(url, time.Duration(rand.N(60))*time.Second)
		if !l.count(err == nil) {
			return
		}
		defer v.Close()
		l.streams.Add(1)
		var ssrc uint32
		last, datagram := time.Now(), make([]byte, 2048)
		for end := last.Add(20 * time.Second); ctx.Err() == nil && last.Before(end); {
			_ = v.RTP.SetReadDeadline(last.Add(longestSilence))
			n, err := v.RTP.Read(datagram)
			if err != nil {
				l.t.Errorf("the stream of %s has been silent since %s", id, last.UTC().Format("15:04:05.000"))
				return
			}
			var packet rtp.Packet
			if packet.Unmarshal(datagram[:n]) != nil || packet.PayloadType != 96 {
				continue
			}
			// Behind its first two bytes, a payload of H.264 is a stretch of the file.
			if ssrc = cmp.Or(ssrc, packet.SSRC); packet.SSRC != ssrc || !bytes.Contains(l.demo, packet.Payload[2:]) {
				l.t.Errorf("the stream of %s has the wrong packet %v", id, packet)
				return
			}
			l.packets.Add(1)
			if silence := time.Since(last); silence > 200*time.Millisecond {
				l.mu.Lock()
				l.silences = append(l.silences, silence.Round(10*time.Millisecond))
				l.mu.Unlock()
			}
			last = time.Now()
		}
	})
}

// wantDeletedGone looks at each session once more, when its deletion has had time to settle.
func (l *load) wantDeletedGone() {
	l.mu.Lock()
	deleted := l.deleted
	l.mu.Unlock()
	for ; l.checked < len(deleted) && time.Since(deleted[l.checked].at) > settling; l.checked++ {
		d := deleted[l.checked]
		if status, answer, _ := l.call(l.t.Context(), "iptv", http.MethodGet, "/v1/cu/sessions/"+d.session, ""); status == http.StatusOK {
			l.t.Errorf("the session deleted at %s is there: %s", d.at.UTC().Format("15:04:05.000"), answer)
		}
	}
}

// wantNothingLeaked lets a session whose opening was never answered time out.
func (l *load) wantNothingLeaked() {
	open := func() (sessions int64) {
		for _, n := range l.nodes() {
			sessions += n.GetStatus().GetCdf().GetSessions()
		}
		return sessions
	}
	l.t.Logf("%d sessions are open that no platform was told of", open())
	time.Sleep(settling)
	l.wantDeletedGone()
	testtool.Until(l.t, "no session is left", func() bool {
		time.Sleep(200 * time.Millisecond)
		return open() == 0
	})
}

// wantEveryIngest first empties the CDFs, so that each master is read.
func (l *load) wantEveryIngest() {
	for _, c := range slices.Concat(l.of("cdf"), l.of("cdf2")) {
		l.run("docker", "rm", "--force", c.ID)
	}
	l.run("docker", "volume", "rm", l.project+"_cdf", l.project+"_cdf2")
	l.scale(1)
	for _, f := range l.ingested {
		err := rig.Until(func() error {
			if status, body, err := l.call(l.t.Context(), "cdncf", http.MethodGet, "/vod/"+f.id, ""); !bytes.Equal(body, f.bytes()) {
				return fmt.Errorf("%s is lost: %d %.200s: %w", f.id, status, body, err)
			}
			return nil
		})
		check(l.t, err)
	}
}
