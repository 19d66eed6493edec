//go:build unix && !race

package pacer

import "golang.org/x/sys/unix"

// allocate takes memory from outside Go's heap. Chunks are most of what a viewer costs, and on the
// heap the collector would let garbage grow by as much again.
func allocate(size int) (memory []byte, free func()) {
	memory, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE)
	if err != nil {
		return make([]byte, size), func() {}
	}
	return memory, func() { _ = unix.Munmap(memory) }
}
