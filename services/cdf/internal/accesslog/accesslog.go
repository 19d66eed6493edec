// Package accesslog writes one line for each download and stream. A slow disk never holds up a
// viewer: lines wait in a bounded buffer, and are counted when it overflows.
package accesslog

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net/netip"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"gopkg.in/natefinch/lumberjack.v2"
)

const (
	flushEvery = time.Second
	flushBytes = 256 << 10
	maxWaiting = 8 << 20
	// maxText is where a host, a path or an error is cut.
	maxText = 512

	fileMiB  = 100
	oldFiles = 4
)

// Entry is one delivery.
type Entry struct {
	Started            time.Time
	Client             netip.Addr
	Method, Host, Path string
	Status             int
	Bytes              int64
	Err                error
}

// Log is safe for concurrent use.
type Log struct {
	// Lost counts the lines that were not written.
	Lost atomic.Uint64

	out  io.WriteCloser
	log  *slog.Logger
	full chan struct{}

	mu      sync.Mutex
	waiting []byte
	lines   uint64

	spare   []byte
	failing bool
}

// New returns a log in the file at path, which is rotated by size.
func New(path string, log *slog.Logger) *Log {
	out := &lumberjack.Logger{Filename: path, MaxSize: fileMiB, MaxBackups: oldFiles}
	return &Log{out: out, log: log, full: make(chan struct{}, 1)}
}

// Add queues a line of key=value pairs. Viewers' text is quoted, in ASCII.
func (l *Log) Add(e Entry) {
	var room [256]byte
	line := e.Started.UTC().AppendFormat(append(room[:0], "time="...), "2006-01-02T15:04:05.000Z")
	line = e.Client.AppendTo(append(line, " client="...))
	line = appendText(line, " method=", e.Method)
	line = appendText(line, " host=", e.Host)
	line = appendText(line, " path=", e.Path)
	line = strconv.AppendInt(append(line, " status="...), int64(e.Status), 10)
	line = strconv.AppendInt(append(line, " bytes="...), e.Bytes, 10)
	line = strconv.AppendInt(append(line, " ms="...), time.Since(e.Started).Milliseconds(), 10)
	if e.Err != nil {
		line = appendText(line, " error=", e.Err.Error())
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.waiting) > maxWaiting {
		l.Lost.Add(1)
		return
	}
	l.waiting = append(append(l.waiting, line...), '\n')
	if l.lines++; len(l.waiting) > flushBytes {
		select {
		case l.full <- struct{}{}:
		default:
		}
	}
}

func appendText(line []byte, key, text string) []byte {
	return strconv.AppendQuoteToASCII(append(line, key...), text[:min(len(text), maxText)])
}

// Run writes the lines until ctx ends.
func (l *Log) Run(ctx context.Context) error {
	ticker := time.NewTicker(flushEvery)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
		case <-l.full:
		}
		err := l.flush()
		if err != nil && !l.failing {
			l.log.Error("cannot write the access log", "error", err)
		}
		l.failing = err != nil
	}
}

func (l *Log) flush() error {
	l.mu.Lock()
	batch, lines := l.waiting, l.lines
	l.waiting, l.lines = l.spare[:0], 0
	l.mu.Unlock()
	if l.spare = batch; lines == 0 {
		return nil
	}
	_, err := l.out.Write(batch)
	if err != nil {
		l.Lost.Add(lines)
	}
	return err
}

// Close writes the last lines. Run must have returned.
func (l *Log) Close() error { return errors.Join(l.flush(), l.out.Close()) }
