package pacer

import (
	"slices"
	"sync"
	"time"
)

const (
	// RepairWindow is how long after it has left a packet can be sent again.
	RepairWindow = time.Second
	// markEvery is the chunks from one mark to the next, and so the most that one repair makes again.
	markEvery = 2
)

// mark is a place in a source, and the numbering of the packets from there on.
type mark struct {
	source Forker
	tracks []Track
	made   time.Time
}

// history has the marks of a source's recent packets. A copy of those packets would take more
// memory than all the rest of a stream.
type history struct {
	// unsent is the most marks whose packets may not all have left.
	unsent int
	fills  int // the refiller's own

	mu    sync.Mutex
	marks []mark
}

func newHistory(chunks int) *history { return &history{unsent: chunks/markEvery + 2} }

// forkIfDue is called before each chunk is filled, and returns nil where no mark is needed.
func (h *history) forkIfDue(source Source) Forker {
	if h == nil {
		return nil
	}
	h.fills++
	if forker, ok := source.(Forker); ok && h.fills%markEvery == 1 {
		return forker.Fork().(Forker)
	}
	return nil
}

func (h *history) add(source Forker, tracks []Track) {
	h.mu.Lock()
	defer h.mu.Unlock()
	now, old := time.Now(), 0
	for old+h.unsent < len(h.marks) && now.Sub(h.marks[old+h.unsent].made) > RepairWindow {
		old++
	}
	h.marks = append(slices.Delete(h.marks, 0, old), mark{source, slices.Clone(tracks), now})
}

// find returns the last mark at or before a packet.
func (h *history) find(track int, sequence uint16) (mark, bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, m := range slices.Backward(h.marks) {
		if int16(sequence-m.tracks[track].Sequence) >= 0 {
			return m, true
		}
	}
	return mark{}, false
}
