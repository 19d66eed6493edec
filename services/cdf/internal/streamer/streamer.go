// Package streamer is the CDF's RTSP server for stored films: it keeps the sessions of RFC 2326,
// and has the pacer send their RTP.
package streamer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"time"

	"github.com/spancast/spancast/internal/pacer"
)

// DefaultSessionTimeout is that of RFC 2326 §12.37, which some clients assume whatever they are told.
const DefaultSessionTimeout = 60 * time.Second

// Config sets a Streamer up.
type Config struct {
	Library Library
	// Pacer is run by the caller.
	Pacer *pacer.Pacer
	// RTP and RTCP are the ports that all sessions share. The caller closes them after Run.
	RTP, RTCP *net.UDPConn
	// Host is the name or address that media comes from, for clients who speak to a CCF.
	Host string
	// SessionTimeout ends a session whose client is silent.
	SessionTimeout time.Duration
	Log            *slog.Logger
}

// Streamer is an rtsp.Handler.
type Streamer struct {
	library  Library
	pacer    *pacer.Pacer
	ports    [2]port // by portKind
	host     string
	timeout  time.Duration
	log      *slog.Logger
	sessions sessionTable
	peers    peerTable
	// numbering gives the SSRC, first sequence number and first timestamp of a track.
	numbering func() pacer.Track
}

// New returns a Streamer. It answers requests at once, and Run must follow.
func New(cfg Config) (*Streamer, error) {
	if cfg.Library == nil || cfg.Pacer == nil || cfg.RTP == nil || cfg.RTCP == nil {
		return nil, errors.New("a streamer needs a library, a pacer and two UDP ports")
	}
	if cfg.SessionTimeout < 0 {
		return nil, fmt.Errorf("the RTSP session timeout is %v; it must be positive", cfg.SessionTimeout)
	}
	s := &Streamer{
		library:   cfg.Library,
		pacer:     cfg.Pacer,
		host:      cfg.Host,
		timeout:   cmp.Or(cfg.SessionTimeout, DefaultSessionTimeout),
		log:       cmp.Or(cfg.Log, slog.New(slog.DiscardHandler)),
		numbering: randomNumbering,
	}
	for kind, conn := range [...]*net.UDPConn{rtpPort: cfg.RTP, rtcpPort: cfg.RTCP} {
		socket, err := pacer.NewSocket(conn)
		if err != nil {
			return nil, err
		}
		s.ports[kind] = port{conn, socket}
	}
	return s, nil
}

// Run reads the UDP ports until ctx ends. It then says BYE to every client, closes every Viewing,
// and returns nil. Interleaved clients hear the BYE only if their connections outlast Run.
func (s *Streamer) Run(ctx context.Context) error {
	var readers sync.WaitGroup
	for kind, p := range s.ports {
		readers.Go(func() { s.read(ctx, portKind(kind), p.conn) })
	}
	<-ctx.Done()
	for _, p := range s.ports {
		_ = p.conn.SetReadDeadline(time.Now())
	}
	readers.Wait()
	s.sessions.close()
	return nil
}
