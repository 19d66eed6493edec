// Package cof is the Content Origin Function: it takes in files, indexes them, and holds the
// master copies that CDFs acquire.
package cof

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/spancast/spancast/internal/datadir"
	"github.com/spancast/spancast/internal/masters"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/node"
	"github.com/spancast/spancast/internal/partner"
	"github.com/spancast/spancast/internal/role"
	"github.com/spancast/spancast/internal/transfer"
	cfv1 "github.com/spancast/spancast/pkg/api/cf/v1"
	yvv1 "github.com/spancast/spancast/pkg/api/yv/v1"
)

// Config is a COF's settings.
type Config struct {
	DataDir     string
	MaxFileSize int64
	// KeepReplaced is how long a replaced version stays, for the sessions that still play it.
	KeepReplaced time.Duration
}

// Run serves one COF until ctx ends.
func Run(ctx context.Context, common node.Config, cfg Config) (err error) {
	dir, err := datadir.Open(cfg.DataDir, "cof", masters.Format)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, dir.Close()) }()
	if err := common.KeepID(dir); err != nil {
		return err
	}
	shelf, err := masters.Open(dir.Path)
	if err != nil {
		return fmt.Errorf("open the master copies: %w", err)
	}
	return node.Run(ctx, common, func(n *node.Node) error {
		alf := yvv1.NewAlfServiceClient(n.Peers.To(membership.Selector{Role: role.ALF}))
		counter := func(name, help string) prometheus.Counter {
			return n.Metrics.NewCounter(prometheus.CounterOpts{Name: name, Help: help})
		}
		damaged := new(damage)
		n.View.Subscribe(damaged.follow)
		n.OnStatus(damaged.show)
		origin := &originServer{
			id: n.Config.ID, cfg: cfg, shelf: shelf, damage: damaged, alf: alf, log: n.Log, places: make(chan struct{}, maxUploads),
			received: counter("spancast_ingested_bytes_total", "Bytes of uploads received."),
		}
		cfv1.RegisterOriginServiceServer(n.Server, origin)
		sender := &transfer.Sender{
			Holder: holder(shelf, damaged), Peers: n.Peers, Tasks: transfer.NewTasks(n.Log), Sent: counter("spancast_origin_sent_bytes_total", "Bytes sent to CDFs and to partners."),
		}
		cfv1.RegisterContentServiceServer(n.Server, sender)
		partners := partner.New(n)
		if err := sender.ServePartners(partners); err != nil {
			return err
		}
		yvv1.RegisterCofServiceServer(n.Server, yvServer{
			sender: sender, acquirer: &acquirer{originServer: origin, peers: n.Peers, partners: partners, transferred: map[masters.Version]int64{}},
		})
		n.Go(sender.Tasks.Run)
		s := &sweeper{shelf: shelf, alf: alf, log: n.Log, keepReplaced: cfg.KeepReplaced, wake: make(chan struct{}, 1)}
		n.View.Subscribe(s.note)
		n.Go(s.run)
		return nil
	})
}
