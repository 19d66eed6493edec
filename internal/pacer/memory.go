package pacer

import (
	"math/bits"
	"slices"
	"sync"
)

const (
	slabSize   = 2 << 20 // a huge page
	slabChunks = slabSize / ChunkSize
	allFree    = 1<<slabChunks - 1
)

type slab struct {
	memory []byte
	unmap  func()
	free   uint64 // a bit for each chunk
}

// block is the memory of one chunk.
type block struct {
	slab   *slab
	number int
}

func (b block) bytes() []byte { return b.slab.memory[b.number*ChunkSize:][:ChunkSize:ChunkSize] }

// blockPool lends blocks from its oldest slabs, so that the newest empty out as viewers leave, and
// gives a slab back to the system as soon as it is empty.
type blockPool struct {
	mu    sync.Mutex
	slabs []*slab
}

func (p *blockPool) get() block {
	p.mu.Lock()
	defer p.mu.Unlock()
	i := slices.IndexFunc(p.slabs, func(s *slab) bool { return s.free != 0 })
	if i < 0 {
		memory, unmap := mapSlab()
		i, p.slabs = len(p.slabs), append(p.slabs, &slab{memory, unmap, allFree})
	}
	s := p.slabs[i]
	number := bits.TrailingZeros64(s.free)
	s.free &^= 1 << number
	return block{s, number}
}

func (p *blockPool) put(b block) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if b.slab.free |= 1 << b.number; b.slab.free == allFree {
		p.slabs = slices.DeleteFunc(p.slabs, func(s *slab) bool { return s == b.slab })
		b.slab.unmap()
	}
}
