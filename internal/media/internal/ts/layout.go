package ts

import "github.com/spancast/spancast/internal/media/internal/source"

// Layout says where the packets of a file are.
type Layout struct {
	// First is the offset of the first sync byte.
	First int64
	// Stride is 188, or 192 with an arrival time before each packet, or 204 with parity after it.
	Stride int
}

const (
	timedStride  = 192
	parityStride = 204

	// probePackets in a row must start with the sync byte, or all that a shorter file has.
	probePackets = 16
	// fewestPackets make a film: a PAT, a PMT and one of a stream.
	fewestPackets = 3
)

func (l Layout) offset(packet int64) int64 { return l.First + packet*int64(l.Stride) }

// span returns the size of a run of packets, from its first sync byte to its last 188th byte.
func (l Layout) span(packets int64) int { return int(packets-1)*l.Stride + packetSize }

// count returns how many whole packets a file of the given size has.
func (l Layout) count(size int64) int64 {
	return (size - l.First + int64(l.Stride-packetSize)) / int64(l.Stride)
}

// Probe finds the packets of file, and reports whether it is a transport stream.
func Probe(file *source.File) (layout Layout, ok bool, err error) {
	const probeSize = (probePackets + 1) * parityStride
	// Most files have no junk, and are spared the long read.
	for _, junk := range []int64{parityStride, maxJunk} {
		head, err := file.Read(0, int(min(junk+probeSize, file.Size())))
		if err != nil {
			return Layout{}, false, err
		}
		for first := range min(junk+1, file.Size()) {
			if layout, ok := layoutAt(head, first); ok {
				return layout, true, nil
			}
		}
	}
	return Layout{}, false, nil
}

func layoutAt(head []byte, first int64) (Layout, bool) {
	if head[first] != syncByte {
		return Layout{}, false
	}
	// The high bytes of an arrival time change slowly, and can pass for sync bytes for a while.
	if l := (Layout{first, timedStride}); l.fits(head) {
		for _, ahead := range []int64{4, 3} {
			if behind := (Layout{first + ahead, timedStride}); behind.fits(head) {
				return behind, true
			}
		}
	}
	for _, stride := range []int{packetSize, timedStride, parityStride} {
		if l := (Layout{first, stride}); l.fits(head) {
			return l, true
		}
	}
	return Layout{}, false
}

func (l Layout) fits(head []byte) bool {
	packets := min(l.count(int64(len(head))), probePackets)
	// A few sync bytes at the end of a long file of something else are chance.
	if packets < fewestPackets || packets < probePackets && l.First > parityStride {
		return false
	}
	for i := range packets {
		if head[l.offset(i)] != syncByte {
			return false
		}
	}
	return true
}
