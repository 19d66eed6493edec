//go:build linux

// Command bench measures the edge beside its peers, in one run. It needs two idle cores, and
// ffmpeg, nginx, wrk and taskset. docs/performance.md has the method.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/spancast/spancast/integration/rig"
)

// cdfID is the node that is measured.
const cdfID = "c1-1"

type bench struct {
	viewers, rounds int
	span            time.Duration
	profile         string

	dir                  string
	serverCore, loadCore string
	cdn                  *rig.CDN
}

func main() {
	rig.Main()
	log.SetFlags(0)
	var b bench
	only := flag.String("only", "rtp,http,start,seek,sessions", "the measurements to make")
	sendTo := flag.String("baseline-to", "", "be the baseline's sender, to these ports (the benchmark sets this itself)")
	flag.IntVar(&b.viewers, "viewers", 1000, "RTP viewers, from 1 to 10000")
	flag.IntVar(&b.rounds, "rounds", 3, "rounds to take the median of")
	flag.DurationVar(&b.span, "span", 8*time.Second, "length of a round, from 1s to 30s")
	flag.StringVar(&b.profile, "profile", "", "folder for perf profiles of the CDF, each taken in a round that is not counted")
	flag.Parse()
	if *sendTo != "" {
		log.Fatal(sendBaseline(*sendTo))
	}
	if b.viewers < 1 || b.viewers > 10_000 || b.rounds < 1 || b.span < time.Second || b.span > 30*time.Second {
		log.Fatal("a flag is out of range; see -help")
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := b.run(ctx, strings.Split(*only, ","))
	if stop(); err != nil {
		log.Fatal(err)
	}
}

func (b *bench) run(ctx context.Context, names []string) (err error) {
	measurements := map[string]func(context.Context) error{
		"rtp": b.measureRTP, "http": b.measureHTTP, "start": b.measureStart, "seek": b.measureSeek,
		"sessions": b.measureSessions,
	}
	for _, name := range names {
		if measurements[name] == nil {
			return fmt.Errorf("-only: %q is none of rtp, http, start, seek and sessions", name)
		}
	}
	if err := errors.Join(findTools(), b.pinSelf(ctx)); err != nil {
		return err
	}
	if b.dir, err = os.MkdirTemp("", "spancast-bench"); err != nil {
		return err
	}
	defer os.RemoveAll(b.dir)
	if err := b.makeFilms(ctx); err != nil {
		return err
	}
	for _, name := range names {
		if err := measurements[name](ctx); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return nil
}

func findTools() (err error) {
	_ = os.Setenv("PATH", os.Getenv("PATH")+":/usr/sbin")
	for program, debian := range map[string]string{"ffmpeg": "ffmpeg", "nginx": "nginx-light", "wrk": "wrk", "taskset": "util-linux"} {
		if _, missing := exec.LookPath(program); missing != nil {
			err = errors.Join(err, fmt.Errorf("%s is missing; install the Debian package %s", program, debian))
		}
	}
	return err
}

// filmLength gives 1,000 viewers each a place of their own, in more bytes than any CPU caches.
const filmLength = 10 * time.Minute

func (b *bench) film(name string) string { return filepath.Join(b.dir, name) }

func (b *bench) makeFilms(ctx context.Context) error {
	clip := "-y -f lavfi -i testsrc2=s=1280x720:r=25:d=8 -f lavfi -i sine=d=8:r=48000 -c:v libx264 -preset ultrafast -g 25 " +
		"-b:v %[1]dk -maxrate %[1]dk -bufsize 1000k -c:a aac -b:a 128k clip.mp4"
	loop := fmt.Sprintf("-stream_loop -1 -i clip.mp4 -c copy -t %.0f", filmLength.Seconds())
	// Both come to 4 Mbit/s, the TS with its packets' headers.
	for _, args := range []string{
		fmt.Sprintf(clip, 3650), loop + " -muxrate 4000k film.ts",
		fmt.Sprintf(clip, 3800), loop + " film.mp4",
	} {
		c := exec.CommandContext(ctx, "ffmpeg", strings.Fields("-nostdin -loglevel error "+args)...)
		c.Dir = b.dir
		if _, err := rig.Output(c); err != nil {
			return fmt.Errorf("make the films: %w", err)
		}
	}
	return nil
}

// withCDN runs measure against a new CDN with default settings, whose CDF holds the film.
func (b *bench) withCDN(ctx context.Context, film string, measure func() error) (err error) {
	data := filepath.Join(b.dir, "cdn")
	defer os.RemoveAll(data)
	if b.cdn, err = rig.Up(ctx, data, b.onServerCore, "--processes"); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, b.cdn.Stop()) }()
	if _, err := b.cdn.CLI(ctx, "ingest", b.film(film), "--id", "film"); err != nil {
		return err
	}
	if _, err := b.cdn.Open(ctx, "cu", rig.SessionRequest("film", "127.0.0.1", "DOWNLOAD", "")); err != nil {
		return err
	}
	if err := b.awaitCopy(ctx, "film"); err != nil {
		return err
	}
	syscall.Sync()
	return measure()
}

func (b *bench) awaitCopy(ctx context.Context, id string) error {
	return rig.Until(func() error {
		if shown, err := b.cdn.CLI(ctx, "ls", id); err != nil || strings.Contains(shown, "whole") {
			return err
		}
		return errors.New("the CDF has not acquired the film")
	})
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(d):
		return nil
	}
}
