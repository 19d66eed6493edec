package streamer

import (
	"bytes"
	"context"
	"encoding/binary"
	"flag"
	"io"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/media"
	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/pacer"
	"github.com/spancast/spancast/internal/rtsp"
	"github.com/spancast/spancast/internal/testtool"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	"github.com/spancast/spancast/services/cdf/internal/restrict"
)

// patience bounds every wait for something that must happen.
const patience = 30 * time.Second

var loopback = netip.MustParseAddr("127.0.0.1")

// TestMain runs more tests at once than there are cores, since they mostly wait for a film to play.
func TestMain(m *testing.M) {
	must(0, flag.Set("test.parallel", "12"))
	m.Run()
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func await[T any](t testing.TB, what string, c <-chan T) T {
	t.Helper()
	select {
	case v := <-c:
		return v
	case <-time.After(patience):
		t.Fatalf("gave up waiting for %s", what)
		panic("unreachable")
	}
}

// film is a file and its index.
type film struct {
	path              string
	index             *index.Index
	indexBytes, media io.ReaderAt
}

func openFilm(stored *os.File, media io.ReaderAt) *film {
	indexBytes := bytes.NewReader(must(os.ReadFile(stored.Name())))
	_ = stored.Close()
	return &film{index: must(index.Open(indexBytes, indexBytes.Size())), indexBytes: indexBytes, media: media}
}

// encode makes a film with ffmpeg.
func encode(t testing.TB, name, arguments string) *film {
	path := testtool.FFmpeg(t, name, strings.Fields(arguments)...)
	data := bytes.NewReader(must(os.ReadFile(path)))
	stored := must(os.Create(path + ".index"))
	must(media.Index(t.Context(), data, data.Size(), stored))
	f := openFilm(stored, data)
	f.path = path
	return f
}

// A counted film is a TS whose packets hold their own numbers, with a key frame every second.
const (
	countedUnit    = 50 * time.Millisecond
	countedPackets = 35 // in a unit
)

func countedFilm(t testing.TB, length time.Duration) *film {
	var data []byte
	stored := must(os.Create(filepath.Join(t.TempDir(), "index")))
	w := index.NewWriter(stored, "")
	for at := time.Duration(0); at < length; at += countedUnit {
		u := index.Unit{Time: at, Shown: at, Duration: countedUnit, Offset: int64(len(data)), Size: countedPackets * 188, Key: at%time.Second == 0}
		for range countedPackets {
			data = append(binary.BigEndian.AppendUint32(append(data, 0x47), uint32(len(data)/188)), make([]byte, 183)...)
		}
		if must(0, w.Add(u)); u.Key {
			must(0, w.MarkKey(index.Key{Offset: u.Offset}))
		}
	}
	must(w.Finish(index.Film{Container: index.TS, Duration: length, PacketStride: 188, Tracks: []index.Track{{Codec: index.H264}}}))
	return openFilm(stored, bytes.NewReader(data))
}

// positionOf returns where a payload of a counted film is from.
func positionOf(payload []byte) time.Duration {
	return time.Duration(binary.BigEndian.Uint32(payload[1:])) * countedUnit / countedPackets
}

// cdf is a streamer on loopback, and the Library of its one film, /vod/film.
type cdf struct {
	t        testing.TB
	film     *film
	streamer *Streamer
	address  netip.AddrPort
	url      string
	// stop ends the streamer and waits for it.
	stop    func()
	begun   chan *viewing
	events  chan *commonv1.Event
	hurried atomic.Int32

	// These are for a test's adjustments before the start.
	bind         netip.Addr
	config       Config
	server       rtsp.Server
	numbers      *pacer.Track
	beginErr     error
	qos          config.QoS
	restrictions *commonv1.Restrictions
	// beforeRead may hold or fail a read of the film.
	beforeRead func(ctx context.Context, offset int64) error
}

func startCDF(t testing.TB, f *film, adjustments ...func(*cdf)) *cdf {
	c := &cdf{t: t, film: f, bind: loopback, begun: make(chan *viewing, 2048), events: make(chan *commonv1.Event, 64)}
	for _, adjust := range adjustments {
		adjust(c)
	}
	rtp, rtcp, err := ListenPair(c.bind, 0)
	if err != nil {
		t.Fatal(err)
	}
	c.config.Library, c.config.Pacer, c.config.RTP, c.config.RTCP = c, pacer.New(pacer.Config{}), rtp, rtcp
	c.streamer = must(New(c.config))
	if c.numbers != nil {
		c.streamer.numbering = func() pacer.Track { return *c.numbers }
	}
	listener := must(net.Listen("tcp", netip.AddrPortFrom(c.bind, 0).String()))
	c.address = listener.Addr().(*net.TCPAddr).AddrPort()
	c.url = "rtsp://" + c.address.String() + "/vod/film"
	c.server.Handler = c.streamer

	c.stop = run(t, c.streamer.Run)
	stopPacer := run(t, c.config.Pacer.Run)
	stopServer := run(t, func(ctx context.Context) error { return c.server.Serve(ctx, listener) })
	t.Cleanup(func() {
		c.stop()
		stopServer()
		stopPacer()
		_, _ = rtp.Close(), rtcp.Close()
		for len(c.begun) > 0 {
			(<-c.begun).awaitClose()
		}
		if n := len(c.streamer.sessions.byID) + len(c.streamer.sessions.byConn) + len(c.streamer.peers.byHost); n > 0 {
			t.Errorf("%d entries are left in the streamer's tables", n)
		}
	})
	return c
}

func run(t testing.TB, f func(context.Context) error) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error, 1)
	go func() { done <- f(ctx) }()
	return sync.OnceFunc(func() {
		cancel()
		if err := await(t, "a clean stop", done); err != nil {
			t.Errorf("stopped with %v", err)
		}
	})
}

func (c *cdf) Find(_ context.Context, r Request) (Title, error) {
	if r.Host != c.address.Addr().String() || r.Path != "/vod/film" || !r.Client.IsLoopback() {
		return nil, fault.New(fault.UnknownAsset, "no such film")
	}
	return c, nil
}

func (c *cdf) Name() string                                 { return "film" }
func (c *cdf) Modified() time.Time                          { return time.Unix(1_700_000_000, 0) }
func (c *cdf) QoS() config.QoS                              { return c.qos }
func (c *cdf) Describe(context.Context) (index.Film, error) { return c.film.index.Film, nil }

func (c *cdf) Begin(context.Context) (Viewing, error) {
	if c.beginErr != nil {
		return nil, c.beginErr
	}
	v := &viewing{cdf: c, policy: restrict.New(c.restrictions, restrict.Place{}), closed: make(chan struct{})}
	v.ctx, v.revoke = context.WithCancel(context.Background())
	c.begun <- v
	return v, nil
}

// viewing fails the test when it is closed twice, or with a read running or to come.
type viewing struct {
	cdf     *cdf
	ctx     context.Context
	revoke  context.CancelFunc
	policy  *restrict.Policy
	reading atomic.Int32
	closed  chan struct{}
	sent    int64
}

func (v *viewing) Context() context.Context { return v.ctx }
func (v *viewing) Index() *index.Index      { return v.cdf.film.index }
func (v *viewing) Policy() *restrict.Policy { return v.policy }
func (v *viewing) Hurry(time.Duration) bool { return v.cdf.hurried.Add(1) > 0 }

func (v *viewing) ID() string { return "" }

func (v *viewing) Follow(Live) {}

func (v *viewing) Followed() bool { return false }

func (v *viewing) Progress(restrict.Place, *commonv1.StreamState) {}

func (v *viewing) Stranded() bool { return false }

func (v *viewing) Report(e *commonv1.Event) {
	select {
	case v.cdf.events <- e:
	default:
	}
}

func (v *viewing) Readers(ctx context.Context) (indexBytes, media io.ReaderAt) {
	return v.cdf.film.indexBytes, readerFunc(func(b []byte, offset int64) (int, error) {
		v.reading.Add(1)
		defer v.reading.Add(-1)
		if v.isClosed() {
			v.cdf.t.Error("a read after Close")
		}
		if v.cdf.beforeRead != nil {
			if err := v.cdf.beforeRead(ctx, offset); err != nil {
				return 0, err
			}
		}
		return v.cdf.film.media.ReadAt(b, offset)
	})
}

func (v *viewing) Close(sent int64) {
	if v.reading.Load() != 0 {
		v.cdf.t.Error("Close with a read running")
	}
	v.sent = sent
	close(v.closed)
}

func (v *viewing) isClosed() bool {
	select {
	case <-v.closed:
		return true
	default:
		return false
	}
}

func (v *viewing) awaitClose() { await(v.cdf.t, "the Viewing to close", v.closed) }

type readerFunc func(b []byte, offset int64) (int, error)

func (f readerFunc) ReadAt(b []byte, offset int64) (int, error) { return f(b, offset) }
