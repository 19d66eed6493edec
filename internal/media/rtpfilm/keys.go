package rtpfilm

import (
	"fmt"
	"io"
	"time"

	"github.com/spancast/spancast/internal/media/index"
)

const (
	// minKeyGap keeps the pictures slow enough to be told apart, and for any decoder.
	minKeyGap = time.Second / 12
	// maxKeySpread is the longest that ISO/IEC 13818-1 §2.4.2.6 lets data wait in a decoder.
	maxKeySpread = time.Second
	// maxRefusals bounds the search for a frame that decodes alone, which a film may not have.
	maxRefusals = 64
	keyBatch    = 32
)

// keyReader walks the readable key frames, in either direction, from the one that a cut starts at.
type keyReader struct {
	index     *index.Index
	bytes     io.ReaderAt
	from      time.Duration
	backwards bool
	placed    bool
	next      int64
}

func newKeyReader(x *index.Index, indexBytes io.ReaderAt, cut Cut) keyReader {
	return keyReader{index: x, bytes: indexBytes, from: cut.From, backwards: cut.Scale < 0}
}

func (r *keyReader) position(k index.Key) time.Duration { return max(k.Shown-r.index.Film.Start, 0) }

// find moves past the next key frame that is wanted, and returns it. It gives io.EOF if there is none.
func (r *keyReader) find(wanted func(index.Key) bool) (index.Key, error) {
	if !r.placed {
		number, _, err := r.index.FindKey(r.bytes, r.from)
		if err != nil {
			return index.Key{}, err
		}
		if r.next, r.placed = number, true; !r.backwards {
			r.next = max(number, 0)
		}
	}
	var batch [keyBatch]index.Key
	for r.next >= 0 {
		first, step := r.next, int64(1)
		if r.backwards {
			first, step = max(r.next-keyBatch+1, 0), -1
		}
		n, err := r.index.ReadKeys(r.bytes, first, batch[:])
		if err != nil {
			return index.Key{}, err
		}
		for r.next >= first && r.next < first+int64(n) {
			k := batch[r.next-first]
			if r.next += step; isReadable(&r.index.Film, k) && wanted(k) {
				return k, nil
			}
		}
	}
	return index.Key{}, io.EOF
}

// rate is a number of bytes a second.
type rate float64

// rateOf returns what is left of a film's bit rate after a fixed overhead. A film too thin to
// afford the overhead still gets its pictures.
func rateOf(film *index.Film, overhead rate) rate {
	const least = 1000
	whole := rate(film.BitRate) / 8
	return max(whole-overhead, whole/4, least)
}

func (r rate) timeFor(size int) time.Duration {
	return time.Duration(float64(size)/float64(r)*1e6) * time.Microsecond
}

// slot is when a frame is sent: from start, for length.
type slot struct{ start, length time.Duration }

// at returns when a part is due, given the share of the frame before it.
func (s slot) at(before, whole int) time.Duration {
	return spread(s.start, s.length, min(before, whole), whole)
}

// keyOpener is what a container does for a keyPlan.
type keyOpener interface {
	// cost returns how many bytes it takes to send a frame that has size bytes in the file.
	cost(size int) int
	// openKey gets ready to send a frame as the number'th of the cut. It returns the frame's true
	// size, or zero if it does not decode alone.
	openKey(k index.Key, number int) (size int, err error)
}

// keyPlan chooses the key frames of fast forward and rewind, and their times.
type keyPlan struct {
	keys keyReader
	cut  Cut
	rate rate
	// origin is when From is shown. If waits is set, it moves on by the time that the first frame takes.
	origin time.Duration
	waits  bool

	count int
	// shown is when the latest frame is shown, and free when the next may start to leave.
	shown, free time.Duration
}

func newKeyPlan(x *index.Index, indexBytes io.ReaderAt, cut Cut, r rate) keyPlan {
	return keyPlan{keys: newKeyReader(x, indexBytes, cut), cut: cut, rate: r, origin: cut.Origin(&x.Film), free: cut.start(&x.Film)}
}

// next opens the first key frame that there is time to send. Its slot ends when it is shown.
func (p *keyPlan) next(o keyOpener) (slot, error) {
	for range maxRefusals {
		k, err := p.keys.find(func(k index.Key) bool { return p.beyond(k) || p.fits(k, o.cost(k.Size)) })
		if err != nil {
			return slot{}, err
		}
		if p.beyond(k) {
			return slot{}, io.EOF
		}
		size, err := o.openKey(k, p.count)
		if err != nil {
			return slot{}, err
		}
		if size > 0 && p.fits(k, o.cost(size)) {
			return p.take(k, o.cost(size)), nil
		}
	}
	return slot{}, fmt.Errorf("%w: %d key frames in a row do not decode alone", errCannotScale, maxRefusals)
}

func (p *keyPlan) beyond(k index.Key) bool {
	past := p.keys.position(k) - p.cut.stop(&p.keys.index.Film)
	return past != 0 && (past < 0) == p.keys.backwards
}

func (p *keyPlan) shows(k index.Key) time.Duration {
	return p.origin + p.cut.reaches(p.keys.position(k))
}

func (p *keyPlan) fits(k index.Key, cost int) bool {
	return p.count == 0 || p.shows(k) >= max(p.shown+minKeyGap, p.free+p.rate.timeFor(cost))
}

func (p *keyPlan) take(k index.Key, cost int) slot {
	need := p.rate.timeFor(cost)
	if p.count == 0 && p.waits {
		p.origin += min(need, maxKeySpread)
	}
	p.count, p.shown = p.count+1, p.shows(k)
	start := max(p.free, p.shown-maxKeySpread)
	// Only the first frame can be rushed, and the second makes up for it.
	p.free = max(p.shown, p.free+need)
	return slot{start, p.shown - start}
}
