package streamer

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/bluenviron/gortsplib/v5/pkg/base"
	"github.com/pion/rtcp"
	"golang.org/x/time/rate"

	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/pacer"
	"github.com/spancast/spancast/internal/rtsp"
	"github.com/spancast/spancast/internal/viewerpath"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

// Why a session ends, besides the end of its Viewing's context.
var (
	errTeardown     = errors.New("the client sent TEARDOWN")
	errSilent       = errors.New("the client fell silent")
	errRefused      = errors.New("the first SETUP was refused")
	errDisconnected = errors.New("the connection that carried the media closed")
	errShutdown     = fault.New(fault.Unavailable, "the streamer is shutting down")
)

const maxWaitingNACKs = 16

// session is one RTSP session. Its goroutine keeps its timers and is the only one to close it.
type session struct {
	streamer *Streamer
	id       string
	// url is the presentation's as the client wrote it, and path its escaped path.
	url    *base.URL
	path   string
	client netip.Addr
	// relayed is as in Request.
	relayed string
	outlet  *outlet
	sender  pacer.Sender
	qos     config.QoS
	bare    bool
	// tunnel carries the media of an interleaved session, and is nil for UDP.
	tunnel  *rtsp.Conn
	viewing Viewing
	log     *slog.Logger

	ctx       context.Context
	end       context.CancelCauseFunc
	closed    chan struct{}
	playedOut chan struct{}
	stirred   chan struct{}
	nacks     chan *rtcp.TransportLayerNack
	allowance *rate.Limiter
	created   time.Time
	lastHeard atomic.Int64 // since created
	// carried is set for a stream that another CDF began, and unheard until its client, whose NAT drops
	// the new source's packets, has been told.
	carried bool
	unheard atomic.Bool

	// The sessionTable's lock guards these.
	control        *rtsp.Conn
	releaseControl func()

	// playout is set by the first PLAY. The goroutine uses it without mu, so that a request that
	// waits for a disk cannot keep RTP flowing.
	playout atomic.Pointer[playout]

	// mu is held by one request at a time, and guards the rest.
	mu     sync.Mutex
	tracks []*track
	course course
	// commands counts PLAYs and PAUSEs, to tell whether a PLAY still stands once it is answered.
	commands int
}

// client is who sets a session up.
type client struct {
	// ip is the client's address, and local the server's as the client knows it.
	ip, local netip.Addr
	// relayed is as in Request.
	relayed string
}

func (s *Streamer) newSession(c client, url *base.URL, title Title, viewing Viewing) *session {
	qos := title.QoS()
	ss := &session{
		streamer:  s,
		id:        rand.Text(),
		url:       presentationOf(url),
		path:      targetOf(url).path,
		client:    c.ip,
		relayed:   c.relayed,
		outlet:    s.outletFor(c.relayed, c.ip),
		sender:    pacer.Sender{From: c.local, DSCP: uint8(qos.DSCP)},
		qos:       qos,
		viewing:   viewing,
		log:       s.log.With("asset", title.Name(), "client", c.ip),
		closed:    make(chan struct{}),
		playedOut: make(chan struct{}, 1),
		stirred:   make(chan struct{}, 1),
		nacks:     make(chan *rtcp.TransportLayerNack, maxWaitingNACKs),
		allowance: rate.NewLimiter(commandsPerSecond, commandBurst),
		created:   time.Now(),
	}
	if ss.outlet == s.shared {
		ss.sender.From = netip.Addr{}
	}
	ss.ctx, ss.end = context.WithCancelCause(viewing.Context())
	return ss
}

func (s *session) touch() { s.lastHeard.Store(int64(time.Since(s.created))) }

// timeLeft allows a tenth more than the client was told, for one that keeps alive at the last moment.
func (s *session) timeLeft() time.Duration {
	return time.Duration(s.lastHeard.Load()) + s.streamer.timeout*11/10 - time.Since(s.created)
}

// ok returns the start of a successful reply.
func (s *session) ok() *base.Response {
	header := fmt.Sprintf("%s;timeout=%d", s.id, max(s.streamer.timeout/time.Second, 1))
	return &base.Response{StatusCode: base.StatusOK, Header: base.Header{"Session": {header}}}
}

// locked runs a request's work, unless the session has ended.
func (s *session) locked(work func() *base.Response) *base.Response {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ctx.Err() != nil {
		return noSession()
	}
	return work()
}

func noSession() *base.Response { return rtsp.Text(base.StatusSessionNotFound, "no such session") }

// askRepair drops a NACK that finds the session behind. The client will ask again.
func (s *session) askRepair(nack *rtcp.TransportLayerNack) {
	select {
	case s.nacks <- nack:
	default:
	}
}

func (s *session) run() {
	defer s.close()
	var disconnected <-chan struct{}
	if s.tunnel != nil {
		disconnected = s.tunnel.Context().Done()
	}
	silence, reports := time.NewTimer(s.timeLeft()), time.NewTimer(reportInterval())
	var goodbye, progress <-chan time.Time
	for {
		select {
		case <-s.ctx.Done():
			return
		case <-disconnected:
			s.end(errDisconnected)
			return
		case <-silence.C:
			left := s.timeLeft()
			if p := s.playout.Load(); left <= 0 && p != nil && p.is(playing) && s.viewing.Stranded() {
				left = s.streamer.timeout
			} else if left <= 0 {
				s.end(errSilent)
				return
			}
			silence.Reset(left)
		case <-reports.C:
			if p := s.playout.Load(); p != nil {
				p.report()
			}
			reports.Reset(reportInterval())
		case <-s.playedOut:
			if s.arrive() {
				goodbye = time.After(goodbyeDelay)
			}
			s.stir()
		case <-goodbye:
			s.finish()
			s.stir()
		case <-s.stirred:
			progress = s.tellProgress()
		case <-progress:
			progress = s.tellProgress()
		case nack := <-s.nacks:
			if p := s.playout.Load(); p != nil {
				p.repair(nack)
			}
		}
	}
}

func (s *session) close() {
	defer close(s.closed)
	s.streamer.sessions.remove(s)
	moved, _ := errors.AsType[*viewerpath.Moved](context.Cause(s.ctx))
	goesOn := moved != nil && moved.SameDelivery && s.carriable()
	if p := s.playout.Load(); p != nil && goesOn {
		p.pause() // a BYE would stop the player
	} else if p != nil {
		p.stop()
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	if s.noteProgress(); !goesOn {
		s.report(commonv1.EventKind_EVENT_KIND_TEARDOWN, context.Cause(s.ctx).Error())
	}
	if !goesOn && moved != nil && moved.URL != "" {
		s.redirect(moved.URL)
	}
	var sent int64
	if p := s.playout.Load(); p != nil {
		sent = p.stream.Close()
	}
	for _, t := range s.tracks {
		s.release(t)
	}
	s.viewing.Close(sent)
	s.log.Debug("RTSP session ended", "why", context.Cause(s.ctx), "bytes", sent)
}
