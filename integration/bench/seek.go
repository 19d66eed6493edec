//go:build linux

package main

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/bluenviron/gortsplib/v5/pkg/base"
	"github.com/bluenviron/gortsplib/v5/pkg/headers"

	"github.com/spancast/spancast/integration/rig"
)

const (
	seeks = 400
	// betweenSeeks keeps within a session's limit on commands.
	betweenSeeks = 15 * time.Millisecond
)

func (b *bench) measureSeek(ctx context.Context) error {
	fmt.Printf("From a seek's PLAY to its first packet, in ms, over %d seeks\n", seeks)
	for _, film := range []string{"film.ts", "film.mp4"} {
		err := b.withCDN(ctx, film, func() error {
			if err := b.printSeeks(ctx, film+" alone"); err != nil {
				return err
			}
			leave, err := b.gatherCrowd(ctx)
			defer leave()
			if err != nil {
				return err
			}
			return b.printSeeks(ctx, fmt.Sprintf("%s beside %d viewers", film, b.viewers))
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (b *bench) printSeeks(ctx context.Context, label string) error {
	for _, control := range []string{"CDF", "CCF"} {
		took, err := b.timeSeeks(ctx, control)
		if err != nil {
			return err
		}
		slices.Sort(took)
		fmt.Printf("  %s, by the %s: median %.1f, 99th percentile %.1f, worst %.1f\n", label, control, median(took), took[seeks*99/100], took[seeks-1])
	}
	return nil
}

func (b *bench) timeSeeks(ctx context.Context, control string) (milliseconds []float64, err error) {
	session, err := b.cdn.Open(ctx, "cu", rig.SessionRequest("film", "127.0.0.1", "STREAMING", `, "control": "CONTROL_PATH_`+control+`"`))
	if err != nil {
		return nil, err
	}
	viewer, err := rig.Watch(session.URL, 0)
	if err != nil {
		return nil, err
	}
	defer viewer.Close()
	_ = viewer.RTP.SetReadBuffer(4 << 20)
	random := rand.New(rand.NewPCG(1, 2))
	for range seeks {
		began := time.Now()
		if err := seek(viewer, random.Float64()*(filmLength.Seconds()-10)); err != nil {
			return nil, err
		}
		milliseconds = append(milliseconds, time.Since(began).Seconds()*1000)
		if err := sleep(ctx, betweenSeeks); err != nil {
			return nil, err
		}
	}
	return milliseconds, nil
}

// seek returns when the first track's packet that RTP-Info names has come.
func seek(viewer *rig.Viewer, seconds float64) error {
	reply, err := viewer.Ask(base.Play, "Range", fmt.Sprintf("npt=%.3f-", seconds))
	if err != nil {
		return err
	}
	var info headers.RTPInfo
	if err := info.Unmarshal(reply.Header["RTP-Info"]); err != nil {
		return err
	}
	for {
		packet, err := viewer.Next()
		if err != nil || packet == nil {
			return errors.Join(err, errors.New("the stream ended before a seek's first packet"))
		}
		if binary.BigEndian.Uint16(packet[2:]) == *info[0].SequenceNumber {
			return nil
		}
	}
}
