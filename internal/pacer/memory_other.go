//go:build !unix || race

package pacer

// allocate uses the heap, which is the only memory that the race detector watches.
func allocate(size int) (memory []byte, free func()) { return make([]byte, size), func() {} }
