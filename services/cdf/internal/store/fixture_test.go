package store

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"log/slog"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/testtool"
)

const slice = asset.SliceSize

var errAway = errors.New("the origin is away")

// origin is an item's true bytes.
type origin struct {
	name Name
	data []byte
	// sent counts slices. Those from failFrom on fail, and each waits for gate if that is set.
	sent     atomic.Int64
	failFrom atomic.Int64
	gate     chan struct{}
}

func newOrigin(group string, size int) *origin {
	o := &origin{name: Name{group, "media"}, data: make([]byte, size)}
	_, _ = rand.NewChaCha8(sha256.Sum256([]byte(group))).Read(o.data)
	o.failFrom.Store(int64(size))
	return o
}

func (o *origin) source(ctx context.Context, first, count int64, take func([]byte, uint32) error) error {
	for n := first; n < first+count; n++ {
		if o.gate != nil {
			select {
			case <-o.gate:
			case <-ctx.Done():
				return ctx.Err()
			}
		}
		if n >= o.failFrom.Load() {
			return errAway
		}
		o.sent.Add(1)
		data := o.data[n*slice:][:asset.SliceLength(int64(len(o.data)), n)]
		if err := take(data, asset.Checksum(data)); err != nil {
			return err
		}
	}
	return nil
}

func (o *origin) wantSent(t testtool.T, want int64) {
	t.Helper()
	if got := o.sent.Swap(0); got != want {
		t.Errorf("%d slices of %s were fetched, want %d", got, o.name.Group, want)
	}
}

// watched is a store, and what it has said of its items.
type watched struct {
	*Store
	t        testtool.T
	holdings *sync.Map
}

func openIn(t testtool.T, dir string, maxBytes int64) watched {
	t.Helper()
	holdings := &sync.Map{}
	s, err := Open(Config{Dir: dir, MaxBytes: maxBytes, Log: slog.New(slog.DiscardHandler), Changed: func(n Name, h Holding) { holdings.Store(n, h) }})
	testtool.Must(t, err)
	return watched{s, t, holdings}
}

func open(t *testing.T, maxBytes int64) *watched {
	t.Helper()
	w := openIn(t, t.TempDir(), maxBytes)
	t.Cleanup(func() { testtool.Must(t, w.Close()) })
	return &w
}

// restart runs between while the store is closed.
func (w *watched) restart(between func()) {
	w.t.Helper()
	testtool.Must(w.t, w.Close())
	between()
	*w = openIn(w.t, w.cfg.Dir, w.cfg.MaxBytes)
}

func (w *watched) hold(o *origin) *Handle { return w.Item(o.name, int64(len(o.data)), o.source) }

func readRange(ctx context.Context, h *Handle, o *origin, start, end int) error {
	got := make([]byte, end-start)
	if _, err := h.Reader(ctx).ReadAt(got, int64(start)); err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	if !bytes.Equal(got, o.data[start:end]) {
		return errors.New("the store gave wrong bytes")
	}
	return nil
}

// read checks a whole item, and waits until its fills have been recorded.
func (w *watched) read(o *origin) {
	w.t.Helper()
	h := w.hold(o)
	err := readRange(context.Background(), h, o, 0, len(o.data))
	h.Close()
	w.fills.Wait()
	testtool.Must(w.t, err)
}

func (w *watched) wantHolding(o *origin, want Holding) {
	w.t.Helper()
	said, _ := w.holdings.Load(o.name)
	if got, _ := said.(Holding); got != want {
		w.t.Errorf("the holding of %s is %d, want %d", o.name.Group, got, want)
	}
}
