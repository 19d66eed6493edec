// Package cdf is the Content Delivery Function: it stores content and delivers it to viewers, over
// HTTP and over RTSP with RTP.
package cdf

import (
	"context"
	"errors"
	"net/netip"
	"path/filepath"
	"time"

	"github.com/spancast/spancast/internal/admission"
	"github.com/spancast/spancast/internal/datadir"
	"github.com/spancast/spancast/internal/httpedge"
	"github.com/spancast/spancast/internal/irregular"
	"github.com/spancast/spancast/internal/node"
	"github.com/spancast/spancast/internal/pacer"
	"github.com/spancast/spancast/internal/partner"
	ypv1 "github.com/spancast/spancast/pkg/api/yp/v1"
	"github.com/spancast/spancast/services/cdf/internal/accesslog"
	"github.com/spancast/spancast/services/cdf/internal/content"
	"github.com/spancast/spancast/services/cdf/internal/sessions"
	"github.com/spancast/spancast/services/cdf/internal/store"
)

// Config is a CDF's settings.
type Config struct {
	Data datadir.Place
	// Disks, if there are any, hold the store in place of the data folder.
	Disks []Disk
	// ScrubEvery is how often each stored slice is verified.
	ScrubEvery time.Duration
	// MediaAddress, if it is valid, is shared by the cluster's CDFs.
	MediaAddress netip.AddrPort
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
	if err := checkDisks(cfg); err != nil {
		return err
	}
	dir, err := cfg.Data.Open("cdf", store.Format)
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
		library, err := content.Open(n, partners, disksOf(n, cfg, dir), r.facts)
		if err != nil {
			return err
		}
		table := sessions.New(sessions.Config{Capacity: cfg.Capacity, IdleTimeout: cfg.SessionTimeout, Observer: r})
		library.FollowRemovals(table.EndAsset)
		e := newEdge(n, library, table)
		e.reporter, e.drainer = r, newDrainer(n, table)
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
		server, streams, err := serveRTSP(ctx, n, cfg, e, detector)
		if err != nil {
			return err
		}
		ypv1.RegisterCdfServiceServer(n.Server, ypServer{
			edge: e, httpAddress: n.Address("http"), rtspAddress: n.Address("rtsp"), uploadAddress: n.Address("upload"), uploads: uploads,
			rtsp: server, mediaAddress: mediaAddress(n.Config.Public), leaving: n.Leaving, carrier: newCarrier(n, e, streams),
		})
		r.start(library, table)
		joinWithoutEtcd(n, dir.Path)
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
