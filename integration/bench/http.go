//go:build linux

package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"syscall"

	"github.com/spancast/spancast/integration/rig"
)

// The range starts in the middle of a slice and of a page, as players' do.
const byteRange = "bytes=100000000-101048575"

// nginxConfig serves the film as a plain file, and through proxy_cache from itself.
const nginxConfig = `daemon off; master_process off; pid nginx.pid; error_log stderr;
events { worker_connections 1024; }
http {
  access_log access.log combined buffer=256k flush=1s;
  sendfile on; tcp_nopush on; keepalive_requests 1000000000; open_file_cache max=100;
  client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp; uwsgi_temp_path temp; scgi_temp_path temp;
  proxy_cache_path cache keys_zone=films:1m;
  server {
    listen %[1]s;
    location /static/ { alias %[2]s/; }
    location /cached/ { proxy_pass http://%[1]s/static/; proxy_cache films; proxy_cache_valid 1h; }
  }
}`

type webServer struct {
	name, url string
	pid       int
	rates     []float64
}

func (b *bench) measureHTTP(ctx context.Context) error {
	return b.withCDN(ctx, "film.ts", func() error {
		nginx, address, err := b.startNginx(ctx)
		if err != nil {
			return err
		}
		defer nginx.Kill()
		cdf := b.cdn.Node(cdfID)
		servers := []*webServer{
			{name: "Spancast", url: "http://" + cdf.HTTP + "/vod/film", pid: cdf.PID},
			{name: "nginx proxy_cache", url: "http://" + address + "/cached/film.ts", pid: nginx.PID},
			{name: "nginx static file", url: "http://" + address + "/static/film.ts", pid: nginx.PID},
		}
		if err := warm(ctx, servers); err != nil {
			return fmt.Errorf("%w\n%s", err, nginx.Log())
		}
		for range b.rounds {
			for _, s := range servers {
				rate, err := perCPUSecond(s.pid, b.wrk(ctx, s.url))
				if err != nil {
					return err
				}
				s.rates = append(s.rates, rate)
			}
		}
		fmt.Println("HTTP, a 1 MiB range of a stored film, in requests per CPU-second")
		for _, s := range servers {
			fmt.Printf("  %s: %.0f (rounds: %.0f)", s.name, median(s.rates), s.rates)
			if s != servers[0] {
				fmt.Printf("; Spancast's ratio %.2f", median(servers[0].rates)/median(s.rates))
			}
			fmt.Println()
		}
		return b.profiled(ctx, "http", b.wrk(ctx, servers[0].url))
	})
}

func (b *bench) startNginx(ctx context.Context) (*rig.Process, string, error) {
	probe, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, "", err
	}
	address, config := probe.Addr().String(), filepath.Join(b.dir, "nginx.conf")
	if err := errors.Join(probe.Close(), os.WriteFile(config, fmt.Appendf(nil, nginxConfig, address, b.dir), 0o600)); err != nil {
		return nil, "", err
	}
	c := exec.CommandContext(ctx, "nginx", "-p", b.dir, "-c", config, "-e", "stderr")
	b.onServerCore(c)
	nginx, err := rig.Start(c)
	return nginx, address, err
}

// warm has each server cache the film, and checks that all give the same range.
func warm(ctx context.Context, servers []*webServer) error {
	var first string
	for _, s := range servers {
		err := rig.Until(func() error {
			_, err := rig.Fetch(ctx, http.MethodGet, s.url, "")
			return err
		})
		if err != nil {
			return err
		}
		part, err := rig.Fetch(ctx, http.MethodGet, s.url, "", "Range", byteRange)
		if first = cmp.Or(first, part.Body); err != nil || len(part.Body) != 1<<20 || part.Body != first {
			return errors.Join(err, fmt.Errorf("%s gave a wrong range", s.name))
		}
	}
	syscall.Sync()
	return nil
}

var (
	wrkCount  = regexp.MustCompile(`(\d+) requests in`)
	wrkErrors = regexp.MustCompile(`Non-2xx|Socket errors`)
)

func (b *bench) wrk(ctx context.Context, url string) func() (float64, error) {
	return func() (float64, error) {
		out, err := rig.Output(exec.CommandContext(ctx, "wrk", "-t1", "-c64", fmt.Sprintf("-d%.0fs", b.span.Seconds()), "-H", "Range: "+byteRange, url))
		count := wrkCount.FindStringSubmatch(out)
		if err != nil || count == nil || wrkErrors.MatchString(out) {
			return 0, errors.Join(err, errors.New(out))
		}
		return strconv.ParseFloat(count[1], 64)
	}
}
