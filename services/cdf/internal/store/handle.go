package store

import (
	"context"
	"errors"
	"io"
	"os"
	"sync"

	"github.com/spancast/spancast/internal/asset"
)

// Handle is a reader's hold on an item, which is not evicted while it lasts.
type Handle struct {
	item   *item
	source Source
	// making is set while source reads a made item from memory.
	making *making

	// passed holds the last slices that the store could not take. Two serve a reader who moves
	// between sound and picture across a slice's edge.
	mu     sync.Mutex
	passed [2]passedSlice
}

type passedSlice struct {
	n    int64
	data []byte
}

// Extent is bytes that are ready: Length of them in File at the offset asked for, or else Data.
type Extent struct {
	File   *os.File
	Length int64
	Data   []byte
}

// Close ends the hold. Files from Extent must no longer be in use.
func (h *Handle) Close() {
	h.item.store.release(h.item)
	if h.making != nil {
		h.item.store.leave(h.making)
	}
}

// Size returns the item's length in bytes.
func (h *Handle) Size() int64 { return h.item.size }

// Extent waits for the byte at offset, and returns it with as many of those before end as are
// ready. It fetches ahead, but no slice beyond end's.
func (h *Handle) Extent(ctx context.Context, offset, end int64) (Extent, error) {
	return h.extent(ctx, offset, end, asset.Slices(end))
}

func (h *Handle) extent(ctx context.Context, offset, end, aheadEnd int64) (Extent, error) {
	it, n := h.item, offset/asset.SliceSize
	if offset < 0 || offset >= end || end > it.size {
		return Extent{}, io.ErrUnexpectedEOF
	}
	if it.whole.Load() {
		return Extent{File: it.file, Length: end - offset}, nil
	}
	data := h.remembered(n)
	if data == nil {
		err := it.await(ctx, h.source, n, aheadEnd)
		if err == nil {
			// Stopping short lets the next call start a fill before the reader reaches a gap.
			ready := it.goodUntil(n, min(n+aheadSlices/2, asset.Slices(end)))
			return Extent{File: it.file, Length: min(ready*asset.SliceSize, end) - offset}, nil
		}
		if errors.Is(err, errNoRoom) {
			data, err = h.pass(ctx, n)
		}
		if err != nil {
			return Extent{}, err
		}
	}
	start := n * asset.SliceSize
	data = data[offset-start : min(int64(len(data)), end-start)]
	return Extent{Data: data, Length: int64(len(data))}, nil
}

// Suspect has bytes that the disk did not give verified before they are next read.
func (h *Handle) Suspect(offset, length int64) {
	for n := offset / asset.SliceSize; n < asset.Slices(offset+length); n++ {
		h.item.suspect(n)
	}
}

func (h *Handle) remembered(n int64) []byte {
	h.mu.Lock()
	defer h.mu.Unlock()
	if p := h.passed[n%2]; p.n == n {
		return p.data
	}
	return nil
}

// pass fetches a slice for this reader alone.
func (h *Handle) pass(ctx context.Context, n int64) (slice []byte, err error) {
	err = h.item.fetch(ctx, h.source, n, n+1, func(_ int64, data []byte, _ uint32) error {
		slice = data
		return nil
	})
	if err != nil {
		return nil, err
	}
	h.item.store.Stats.PassedBytes.Add(uint64(len(slice)))
	h.mu.Lock()
	defer h.mu.Unlock()
	h.passed[n%2] = passedSlice{n, slice}
	return slice, nil
}

// Acquire fetches all that the item lacks. It stops, without an error, when the store has no room.
func (h *Handle) Acquire(ctx context.Context) error {
	it, count := h.item, asset.Slices(h.item.size)
	for n := range count {
		it.mu.Lock()
		state := it.states[n]
		it.mu.Unlock()
		if state == unchecked {
			continue
		}
		if err := it.await(ctx, h.source, n, count); errors.Is(err, errNoRoom) {
			return nil
		} else if err != nil {
			return err
		}
	}
	return nil
}

// Complete reports whether every slice is durable.
func (h *Handle) Complete() bool {
	h.item.store.mu.Lock()
	defer h.item.store.mu.Unlock()
	return h.item.durable == h.item.size
}

// Reader returns the item for a reader who will go on to its end. Reads give up when ctx ends.
func (h *Handle) Reader(ctx context.Context) io.ReaderAt { return reader{ctx, h} }

type reader struct {
	ctx    context.Context // io.ReaderAt takes none
	handle *Handle
}

func (r reader) ReadAt(p []byte, offset int64) (n int, err error) {
	size, failedAt := r.handle.item.size, int64(-1)
	for end := min(offset+int64(len(p)), size); offset < end; {
		ready, err := r.handle.extent(r.ctx, offset, end, asset.Slices(size))
		if err == nil && ready.File != nil {
			// What the disk no longer gives is fetched again, once.
			if _, err = ready.File.ReadAt(p[n:n+int(ready.Length)], offset); err != nil && offset != failedAt {
				r.handle.Suspect(offset, ready.Length)
				failedAt = offset
				continue
			}
		}
		if err != nil {
			return n, err
		}
		copy(p[n:], ready.Data)
		n, offset = n+int(ready.Length), offset+ready.Length
	}
	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}
