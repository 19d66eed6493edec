//go:build !race

package pacer

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// mapSlab takes a slab from outside Go's heap, as one huge page if the kernel will give it. Chunks
// are most of what a viewer costs, and on the heap the collector would let garbage grow by as much
// again. With small pages every burst would start with misses in the TLB.
func mapSlab() (memory []byte, unmap func()) {
	region, err := unix.Mmap(-1, 0, 2*slabSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE)
	if err != nil {
		return make([]byte, slabSize), func() {}
	}
	toBoundary := -uintptr(unsafe.Pointer(&region[0])) % slabSize
	memory = region[toBoundary:][:slabSize]
	_ = unix.Madvise(memory, unix.MADV_HUGEPAGE)
	return memory, func() { _ = unix.Munmap(region) }
}
