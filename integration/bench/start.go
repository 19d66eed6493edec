//go:build linux

package main

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/spancast/spancast/integration/rig"
)

const (
	warmStarts = 51
	coldStarts = 9
)

func (b *bench) measureStart(ctx context.Context) error {
	return b.withCDN(ctx, "film.ts", func() error {
		var warm, cold []float64
		for range warmStarts {
			took, err := b.firstPacket(ctx, "film")
			if err != nil {
				return err
			}
			warm = append(warm, took)
		}
		for range coldStarts {
			took, err := b.coldStart(ctx)
			if err != nil {
				return err
			}
			cold = append(cold, took)
		}
		fmt.Println("From the Cu request to the first RTP packet, in ms")
		fmt.Printf("  warm: %.1f (worst of %d: %.1f)\n", median(warm), len(warm), slices.Max(warm))
		fmt.Printf("  cold: %.1f (worst of %d: %.1f)\n", median(cold), len(cold), slices.Max(cold))
		return nil
	})
}

// coldStart times a film that only the COF has.
func (b *bench) coldStart(ctx context.Context) (float64, error) {
	if _, err := b.cdn.CLI(ctx, "ingest", b.film("film.ts"), "--id", "cold"); err != nil {
		return 0, err
	}
	took, err := b.firstPacket(ctx, "cold")
	if err == nil {
		err = b.awaitCopy(ctx, "cold")
	}
	if err == nil {
		_, err = b.cdn.CLI(ctx, "rm", "cold")
	}
	return took, err
}

// firstPacket times Cu over REST, DESCRIBE, SETUP and PLAY, up to the first packet.
func (b *bench) firstPacket(ctx context.Context, id string) (milliseconds float64, err error) {
	began := time.Now()
	session, err := b.cdn.Open(ctx, "cu", rig.SessionRequest(id, "127.0.0.1", "STREAMING", ""))
	if err != nil {
		return 0, err
	}
	viewer, err := rig.Watch(session.URL, 0)
	if err != nil {
		return 0, err
	}
	defer viewer.Close()
	_, err = viewer.Next()
	return time.Since(began).Seconds() * 1000, err
}
