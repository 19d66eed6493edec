//go:build !linux || race

package pacer

// mapSlab uses the heap, which is the only memory that the race detector watches.
func mapSlab() (memory []byte, unmap func()) { return make([]byte, slabSize), func() {} }
