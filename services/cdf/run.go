// Package cdf is the Content Delivery Function: it stores content and delivers it to viewers, over
// HTTP and over RTSP with RTP.
package cdf

import (
	"context"
	"errors"
	"net/netip"
	"path/filepath"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/spancast/spancast/internal/admission"
	"github.com/spancast/spancast/internal/datadir"
	"github.com/spancast/spancast/internal/edgetls"
	"github.com/spancast/spancast/internal/httpedge"
	"github.com/spancast/spancast/internal/irregular"
	"github.com/spancast/spancast/internal/node"
	"github.com/spancast/spancast/internal/pacer"
	"github.com/spancast/spancast/internal/partner"
	"github.com/spancast/spancast/internal/rtsp"
	ypv1 "github.com/spancast/spancast/pkg/api/yp/v1"
	"github.com/spancast/spancast/services/cdf/internal/accesslog"
	"github.com/spancast/spancast/services/cdf/internal/content"
	"github.com/spancast/spancast/services/cdf/internal/sessions"
	"github.com/spancast/spancast/services/cdf/internal/store"
	"github.com/spancast/spancast/services/cdf/internal/streamer"
)

// Config is a CDF's settings.
type Config struct {
	DataDir string
	// RTPPort is even, and RTCP takes the next.
	HTTPPort, RTSPPort, RTPPort, UploadPort uint16
	StoreSize                               int64
	Capacity                                admission.Capacity
	// SessionTimeout ends an unused Cu or Ct session, and RTSPTimeout a silent RTSP session.
	SessionTimeout, RTSPTimeout time.Duration
	Pacer                       pacer.Config
	Download                    DownloadConfig
	NoAccessLog                 bool
}

// Run serves one CDF until ctx ends.
func Run(ctx context.Context, common node.Config, cfg Config) (err error) {
	dir, err := datadir.Open(cfg.DataDir, "cdf", store.Format)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, dir.Close()) }()
	if err := common.KeepID(dir); err != nil {
		return err
	}
	return node.Run(ctx, common, func(n *node.Node) error {
		r := newReporter(n, cfg)
		partners := partner.New(n)
		library, err := content.Open(n, partners, filepath.Join(dir.Path, "store"), cfg.StoreSize, r.facts)
		if err != nil {
			return err
		}
		table := sessions.New(sessions.Config{Capacity: cfg.Capacity, IdleTimeout: cfg.SessionTimeout, Observer: r})
		library.FollowRemovals(table.EndAsset)
		e := newEdge(n, library, table)
		e.reporter = r
		if !cfg.NoAccessLog {
			e.access = accesslog.New(filepath.Join(dir.Path, "logs", "access.log"), n.Log)
			n.Go(e.access.Run)
			n.OnClose(e.access.Close)
			n.Counter("spancast_access_log_lost_lines_total", "Lines that the access log could not write.", e.access.Lost.Load)
		}
		detector := irregular.New(r.emit)
		if err := serveHTTP(n, cfg, detector.HTTP(e)); err != nil {
			return err
		}
		if err := serveDownloads(n, e, cfg.Download); err != nil {
			return err
		}
		if err := servePlacement(n, e, partners); err != nil {
			return err
		}
		uploads, err := serveUploads(n, e, filepath.Join(dir.Path, "uploads"), cfg.UploadPort, detector)
		if err != nil {
			return err
		}
		server, err := serveRTSP(n, cfg, e, detector)
		if err != nil {
			return err
		}
		ypv1.RegisterCdfServiceServer(n.Server, ypServer{
			edge: e, httpAddress: n.Address("http"), rtspAddress: n.Address("rtsp"), uploadAddress: n.Address("upload"), uploads: uploads,
			rtsp: server, mediaAddress: mediaAddress(n.Config.Public), leaving: n.Leaving,
		})
		r.start(library, table)
		n.OnDrain(table.Drain)
		return nil
	})
}

func serveHTTP(n *node.Node, cfg Config, handler httpedge.Handler) error {
	listener, err := n.Listen("http", cfg.HTTPPort)
	if err != nil {
		return err
	}
	server := httpedge.NewServer(listener, handler, n.Log)
	n.Go(server.Run)
	n.OnDrain(server.Drain)
	return nil
}

func serveRTSP(n *node.Node, cfg Config, e *edge, detector *irregular.Detector) (*rtsp.Server, error) {
	listener, err := n.Listen("rtsp", cfg.RTSPPort)
	if err != nil {
		return nil, err
	}
	rtp, rtcp, err := streamer.ListenPair(n.Config.Public.Listen, cfg.RTPPort)
	if err != nil {
		return nil, n.Config.Public.Explain("rtp", cfg.RTPPort, err)
	}
	n.OnClose(func() error {
		_, _ = rtp.Close(), rtcp.Close() // the streamer may have closed them
		return nil
	})
	n.Advertise("rtp", n.Config.Public.Address(rtp.LocalAddr()))
	pace := pacer.New(cfg.Pacer)
	streams, err := streamer.New(streamer.Config{Library: e, Pacer: pace, RTP: rtp, RTCP: rtcp, Host: n.Config.Public.Advertise, SessionTimeout: cfg.RTSPTimeout, Log: n.Log})
	if err != nil {
		return nil, err
	}
	server := &rtsp.Server{Handler: streams, Log: n.Log, TLS: edgetls.Config(n), Answered: detector.RTSP}
	// The streamer's last act is a BYE to each viewer, so the pacer and the connections outlive it.
	n.Go(func(ctx context.Context) error {
		carrying, stop := context.WithCancel(context.WithoutCancel(ctx))
		defer stop()
		parts, ctx := errgroup.WithContext(ctx)
		parts.Go(func() error { return pace.Run(carrying) })
		parts.Go(func() error { return server.Serve(carrying, listener) })
		parts.Go(func() error { defer stop(); return streams.Run(ctx) })
		return parts.Wait()
	})
	n.Counter("spancast_rtp_packets_total", "RTP packets sent.", func() uint64 { return pace.Stats().Packets })
	n.Counter("spancast_rtp_bytes_total", "RTP bytes sent.", func() uint64 { return pace.Stats().Bytes })
	n.Counter("spancast_rtp_bursts_total", "Bursts of RTP packets sent.", func() uint64 { return pace.Stats().Bursts })
	n.Counter("spancast_rtp_late_bursts_total", "Bursts that left more than 10 ms after their time.", func() uint64 { return pace.Stats().LateBursts })
	n.Counter("spancast_rtp_dropped_packets_total", "RTP packets that the system would not send.", func() uint64 { return pace.Stats().Dropped })
	n.Counter("spancast_rtp_repaired_packets_total", "RTP packets sent again after a NACK.", func() uint64 { return pace.Stats().Repaired })
	return server, nil
}

// mediaAddress returns the source of media for a viewer who has not connected to this CDF. It is
// not valid where the system must choose.
func mediaAddress(public node.Interface) netip.Addr {
	if !public.Listen.IsUnspecified() {
		return public.Listen
	}
	// Behind a NAT, the advertised address is not one that packets can be sent from.
	advertised, err := netip.ParseAddr(public.Advertise)
	if err != nil {
		return netip.Addr{}
	}
	probe, err := node.Interface{Listen: advertised}.Bind("", 0)
	if err != nil {
		return netip.Addr{}
	}
	_ = probe.Close()
	return advertised
}
