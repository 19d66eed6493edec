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
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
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
	// SharedRTP and SharedRTCP, if they are set, are bound to the address that the cluster's CDFs share.
	// Unclaimed then takes the datagrams that arrive there and are of no stream here. It must not wait.
	SharedRTP, SharedRTCP *net.UDPConn
	Unclaimed             func(*nodev1.Datagram)
	// SessionTimeout ends a session whose client is silent.
	SessionTimeout time.Duration
	Log            *slog.Logger
}

// Streamer is an rtsp.Handler.
type Streamer struct {
	library Library
	pacer   *pacer.Pacer
	outlet
	shared   *outlet // nil without a shared address
	timeout  time.Duration
	log      *slog.Logger
	sessions sessionTable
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
		outlet:    outlet{host: cfg.Host},
		timeout:   cmp.Or(cfg.SessionTimeout, DefaultSessionTimeout),
		log:       cmp.Or(cfg.Log, slog.New(slog.DiscardHandler)),
		numbering: randomNumbering,
	}
	if err := s.open(cfg.RTP, cfg.RTCP); err != nil || cfg.SharedRTP == nil {
		return s, err
	}
	s.shared = &outlet{host: cfg.SharedRTP.LocalAddr().(*net.UDPAddr).IP.String(), unclaimed: cfg.Unclaimed}
	return s, s.shared.open(cfg.SharedRTP, cfg.SharedRTCP)
}

// Run reads the UDP ports until ctx ends. It then says BYE to every client, closes every Viewing,
// and returns nil. Interleaved clients hear the BYE only if their connections outlast Run.
func (s *Streamer) Run(ctx context.Context) error {
	var readers sync.WaitGroup
	if s.shared != nil {
		readers.Go(func() { s.shared.run(ctx) })
	}
	s.run(ctx)
	readers.Wait()
	s.sessions.close()
	return nil
}
