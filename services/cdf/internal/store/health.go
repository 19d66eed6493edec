package store

import (
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/spancast/spancast/internal/datadir"
)

const (
	// Slices are not written below fillFloor of free disk, so that metadata still can be.
	fillFloor = 64 << 20
	metaFloor = 8 << 20
	// writePause is how long the store passes bytes through after a failed write.
	writePause = 5 * time.Second
	// alarmTime is how long that failure is shown.
	alarmTime = time.Minute
)

// health is whether the disk takes writes.
type health struct {
	dir    string
	log    *slog.Logger
	last   atomic.Pointer[failure]
	broken atomic.Pointer[error]
}

type failure struct {
	err error
	at  time.Time
}

func (h *health) note(err error) {
	if err == nil {
		return
	}
	if h.problem() == nil {
		h.log.Error("the store cannot write, so misses pass through", "error", err)
	}
	h.last.Store(&failure{fmt.Errorf("the store cannot write, so misses pass through: %w", err), time.Now()})
}

// fail ends all writing.
func (h *health) fail(err error) {
	h.note(err)
	h.broken.Store(&err)
}

func (h *health) within(d time.Duration) error {
	if err := h.broken.Load(); err != nil {
		return *err
	}
	if f := h.last.Load(); f != nil && time.Since(f.at) < d {
		return f.err
	}
	return nil
}

func (h *health) problem() error { return h.within(alarmTime) }

func (h *health) checkSpace(floor int64) error {
	if err := h.broken.Load(); err != nil {
		return *err
	}
	free, err := datadir.FreeBytes(h.dir)
	if err == nil && free < floor {
		err = fmt.Errorf("the disk has only %s left", humanize.IBytes(uint64(free)))
	}
	h.note(err)
	return err
}

// writable says whether to start a fill.
func (h *health) writable() bool {
	return h.within(writePause) == nil && h.checkSpace(fillFloor) == nil
}
