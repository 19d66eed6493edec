package cdf

import (
	"context"
	"net/netip"

	"golang.org/x/sync/errgroup"

	"github.com/spancast/spancast/internal/edgetls"
	"github.com/spancast/spancast/internal/irregular"
	"github.com/spancast/spancast/internal/node"
	"github.com/spancast/spancast/internal/pacer"
	"github.com/spancast/spancast/internal/rtsp"
	"github.com/spancast/spancast/services/cdf/internal/streamer"
)

func serveRTSP(ctx context.Context, n *node.Node, cfg Config, e *edge, detector *irregular.Detector) (*rtsp.Server, *streamer.Streamer, error) {
	listener, err := n.Listen("rtsp", cfg.RTSPPort)
	if err != nil {
		return nil, nil, err
	}
	rtp, rtcp, err := streamer.ListenPair(n.Config.Public.Listen, cfg.RTPPort)
	if err != nil {
		return nil, nil, n.Config.Public.Explain("rtp", cfg.RTPPort, err)
	}
	n.OnClose(func() error {
		_, _ = rtp.Close(), rtcp.Close() // the streamer may have closed them
		return nil
	})
	n.Advertise("rtp", n.Config.Public.Address(rtp.LocalAddr()))
	pace := pacer.New(cfg.Pacer)
	settings := streamer.Config{Library: e, Pacer: pace, RTP: rtp, RTCP: rtcp, Host: n.Config.Public.Advertise, SessionTimeout: cfg.RTSPTimeout, Log: n.Log}
	shared, err := shareMedia(ctx, n, cfg.MediaAddress, &settings)
	if err != nil {
		return nil, nil, err
	}
	streams, err := streamer.New(settings)
	if err != nil {
		return nil, nil, err
	}
	shared.streams = streams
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
	return server, streams, nil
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
