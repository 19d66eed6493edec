package keyframe

import (
	"math/bits"

	codec "github.com/bluenviron/mediacommon/v2/pkg/bits"
)

// bitReader reads fields from bytes that have no emulation prevention. Past its end it gives zeros
// and sets short.
type bitReader struct {
	bytes []byte
	at    int
	short bool
}

func (r *bitReader) bits(n int) uint32 {
	if n == 0 {
		return 0
	}
	v, err := codec.ReadBits(r.bytes, &r.at, n)
	r.short = r.short || err != nil
	return uint32(v)
}

func (r *bitReader) flag() bool { return r.bits(1) == 1 }

// golomb reads a ue(v), and serves to pass over an se(v).
func (r *bitReader) golomb() uint32 {
	v, err := codec.ReadGolombUnsigned(r.bytes, &r.at)
	r.short = r.short || err != nil
	return v
}

func (r *bitReader) signed() int32 {
	v, err := codec.ReadGolombSigned(r.bytes, &r.at)
	r.short = r.short || err != nil
	return v
}

func (r *bitReader) skipGolombs(n int) {
	for range n {
		r.golomb()
	}
}

// unescaper removes emulation prevention (ITU-T H.264 §7.4.1). It counts the zeros just read.
type unescaper uint8

func (zeros *unescaper) keeps(b byte) bool {
	escape := *zeros == 2 && b == 3
	if *zeros = min(*zeros+1, 2); b != 0 {
		*zeros = 0
	}
	return !escape
}

func (zeros *unescaper) append(out, b []byte) []byte {
	for _, v := range b {
		if zeros.keeps(v) {
			out = append(out, v)
		}
	}
	return out
}

// recoder writes a NAL unit whose header has changed in length. What follows may then fall on
// other bits of a byte, and need other emulation prevention.
type recoder struct {
	read    unescaper
	zeros   uint8 // just written
	pending uint8 // the number of bits in partial
	partial byte
}

func (r *recoder) byte(out []byte, b byte) []byte {
	if r.zeros == 2 && b <= 3 {
		out, r.zeros = append(out, 3), 0
	}
	if r.zeros++; b != 0 {
		r.zeros = 0
	}
	return append(out, b)
}

func (r *recoder) bits(out []byte, v uint32, n int) []byte {
	all := uint64(r.partial)<<n | uint64(v)&(1<<n-1)
	for n += int(r.pending); n >= 8; n -= 8 {
		out = r.byte(out, byte(all>>(n-8)))
	}
	r.partial, r.pending = byte(all)&(1<<n-1), uint8(n)
	return out
}

func (r *recoder) golomb(out []byte, v uint32) []byte {
	n := max(bits.Len32(v+1), 1)
	return r.bits(r.bits(out, 0, n-1), v+1, n)
}

func (r *recoder) signed(out []byte, v int32) []byte {
	if v > 0 {
		return r.golomb(out, uint32(2*v-1))
	}
	return r.golomb(out, uint32(-2*v))
}

// copy writes the bits of from that lie between two places.
func (r *recoder) copy(out, from []byte, start, end int) []byte {
	for in := (bitReader{bytes: from, at: start}); in.at < end && !in.short; {
		n := min(end-in.at, 32)
		out = r.bits(out, in.bits(n), n)
	}
	return out
}

// write takes bytes as the file has them. Once both sides are in step they are simply copied.
func (r *recoder) write(out, b []byte) []byte {
	for i, v := range b {
		if r.pending == 0 && r.zeros == 0 && r.read == 0 {
			return append(out, b[i:]...)
		}
		if r.read.keeps(v) {
			out = r.bits(out, uint32(v), 8)
		}
	}
	return out
}

// end writes the last bits, unless they are only the zeros that follow the stop bit.
func (r *recoder) end(out []byte) []byte {
	if r.partial != 0 {
		out = r.bits(out, 0, 8-int(r.pending))
	}
	if r.zeros == 2 {
		out = append(out, 3)
	}
	return out
}
