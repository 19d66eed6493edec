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
	Data datadir.Place
	// Bucket holds the masters if it has a URL.
	Bucket      masters.BucketConfig
	MaxFileSize int64
	// KeepReplaced is how long a replaced version stays, for the sessions that still play it.
	KeepReplaced time.Duration
}

// Run serves one COF until ctx ends.
func Run(ctx context.Context, common node.Config, cfg Config) (err error) {
	dir, err := cfg.Data.Open("cof", masters.Format)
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
			id: n.Config.ID, holder: n.Config.ID, node: n, locks: locks{shelf: shelf}, cfg: cfg, shelf: shelf, damage: damaged, alf: alf, log: n.Log, places: make(chan struct{}, maxUploads),
			received: counter("spancast_ingested_bytes_total", "Bytes of uploads received."),
		}
		if err := origin.useBucket(cfg.Bucket); err != nil {
			return fmt.Errorf("--s3-url: %w", err)
		}
		cfv1.RegisterOriginServiceServer(n.Server, origin)
		n.OnHandover(node.Handover{Left: origin.left})
		partners := partner.New(n)
		copier := &acquirer{originServer: origin, peers: n.Peers, partners: partners, tasks: transfer.NewTasks(n.Log), transferred: map[masters.Version]int64{}}
		sender := &transfer.Sender{
			Holder: holder(shelf, copier.mend), Peers: n.Peers, Tasks: copier.tasks, Sent: counter("spancast_origin_sent_bytes_total", "Bytes sent to CDFs and to partners."),
		}
		cfv1.RegisterContentServiceServer(n.Server, sender)
		if err := sender.ServePartners(partners); err != nil {
			return err
		}
		yvv1.RegisterCofServiceServer(n.Server, yvServer{sender: sender, acquirer: copier})
		n.Go(sender.Tasks.Run)
		s := &sweeper{shelf: shelf, locks: origin.locks, alf: alf, log: n.Log, keepReplaced: cfg.KeepReplaced, wake: make(chan struct{}, 1)}
		n.View.Subscribe(s.note)
		n.Go(s.run)
		return nil
	})
}

func (s *originServer) useBucket(cfg masters.BucketConfig) error {
	if cfg.URL == "" {
		return nil
	}
	bucket, err := masters.NewBucket(cfg)
	if err != nil {
		return err
	}
	s.holder, s.locks.etcd = bucket.Name(), s.node.Etcd
	s.node.AdvertiseBucket(s.holder)
	s.node.OnStart(bucket.Prepare)
	return s.shelf.UseBucket(bucket)
}
