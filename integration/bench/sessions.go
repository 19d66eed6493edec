//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/spancast/spancast/integration/rig"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	cuv1 "github.com/spancast/spancast/pkg/api/cu/v1"
	"github.com/spancast/spancast/pkg/client"
)

// callers is how many set-ups are under way at once.
const callers = 64

// measureSessions lets the whole CDN and its load share both cores.
func (b *bench) measureSessions(ctx context.Context) (err error) {
	defer func(one string) {
		b.serverCore = one
		err = errors.Join(err, pin(ctx, b.loadCore))
	}(b.serverCore)
	b.serverCore += "," + b.loadCore
	if err := pin(ctx, b.serverCore); err != nil {
		return err
	}
	fmt.Printf("Cu set-ups and tear-downs a second, from %d callers, with every role a process\n", callers)
	return b.withCDN(ctx, "film.ts", func() error {
		conn, err := client.Dial(b.cdn.At.IPTV.GRPC, client.Options{Token: b.cdn.At.Token})
		if err != nil {
			return err
		}
		defer conn.Close()
		cu := cuv1.NewCuServiceClient(conn)
		overGRPC := func(ctx context.Context, viewer string) error {
			s, err := cu.CreateSession(ctx, &cuv1.CreateSessionRequest{ContentId: "film", Ue: &commonv1.Ue{Ip: viewer}, Mode: commonv1.DeliveryMode_DELIVERY_MODE_STREAMING})
			if err == nil {
				_, err = cu.DeleteSession(ctx, &cuv1.DeleteSessionRequest{SessionId: s.GetSessionId()})
			}
			return err
		}
		return errors.Join(b.printSessions(ctx, "gRPC", overGRPC), b.printSessions(ctx, "REST", b.cycleOverREST))
	})
}

func (b *bench) cycleOverREST(ctx context.Context, viewer string) error {
	s, err := b.cdn.Open(ctx, "cu", rig.SessionRequest("film", viewer, "STREAMING", ""))
	if err != nil {
		return err
	}
	reply, err := b.cdn.IPTV(ctx, http.MethodDelete, "/v1/cu/sessions/"+s.ID, "")
	if err == nil && reply.Status != http.StatusOK {
		err = errors.New(reply.Body)
	}
	return err
}

func (b *bench) printSessions(ctx context.Context, door string, cycle func(context.Context, string) error) error {
	var rates, costs []float64
	for range b.rounds {
		before, began := b.cdnSeconds(), time.Now()
		done, err := b.cycleFor(ctx, cycle)
		if err != nil {
			return err
		}
		rates, costs = append(rates, done/time.Since(began).Seconds()), append(costs, (b.cdnSeconds()-before)/done*1e6)
	}
	fmt.Printf("  %s: %.0f (rounds: %.0f); the CDN's CPU time for each: %.0f µs\n", door, median(rates), rates, median(costs))
	if b.profile == "" {
		return nil
	}
	perf, err := rig.Start(exec.CommandContext(ctx, "perf", "record", "-g", "-o", filepath.Join(b.profile, "cu-"+door+".data"), "-p", b.cdnPIDs()))
	if err == nil {
		_, err = b.cycleFor(ctx, cycle)
		_ = perf.Stop() // it ends by the signal
	}
	return err
}

func (b *bench) cycleFor(ctx context.Context, cycle func(context.Context, string) error) (float64, error) {
	var done atomic.Int64
	all, ctx := errgroup.WithContext(ctx)
	end := time.Now().Add(b.span)
	for i := range byte(callers) {
		all.Go(func() error {
			// Each set-up is for another viewer. Nothing is sent to these addresses.
			for viewer := netip.AddrFrom4([4]byte{10, i}); time.Now().Before(end); viewer = viewer.Next() {
				if err := cycle(ctx, viewer.String()); err != nil {
					return err
				}
				done.Add(1)
			}
			return nil
		})
	}
	err := all.Wait()
	return float64(done.Load()), err
}

func (b *bench) cdnSeconds() (sum float64) {
	for _, n := range b.cdn.At.Nodes {
		seconds, _ := cpuSeconds(n.PID) // a node that has died fails the calls
		sum += seconds
	}
	return sum
}

func (b *bench) cdnPIDs() string {
	var pids []string
	for _, n := range b.cdn.At.Nodes {
		pids = append(pids, strconv.Itoa(n.PID))
	}
	return strings.Join(pids, ",")
}
