package mp4

// record reads a codec's configuration from memory. Past its end it gives zeros and sets short.
type record struct {
	rest  []byte
	short bool
}

func (r *record) take(n int) []byte {
	if n > len(r.rest) {
		r.rest, r.short = nil, true
		return nil
	}
	taken := r.rest[:n:n]
	r.rest = r.rest[n:]
	return taken
}

func (r *record) uint(size int) (v int) {
	for _, b := range r.take(size) {
		v = v<<8 | int(b)
	}
	return v
}

// nalUnits appends count NAL units that each follow a 16-bit length, leaving out empty ones.
func (r *record) nalUnits(units [][]byte, count int) [][]byte {
	for ; count > 0 && !r.short; count-- {
		if unit := r.take(r.uint(2)); len(unit) > 0 {
			units = append(units, unit)
		}
	}
	return units
}

// descriptor narrows r to the body of the next descriptor (ISO/IEC 14496-1 §8.3.3), and
// reports whether it has the given tag.
func (r *record) descriptor(tag int) bool {
	if len(r.rest) == 0 || r.uint(1) != tag {
		return false
	}
	size := 0
	for range 4 {
		b := r.uint(1)
		if size = size<<7 | b&0x7f; b&0x80 == 0 {
			break
		}
	}
	// Some muxers overstate the outer sizes, and players forgive them.
	r.rest = r.take(min(size, len(r.rest)))
	return true
}
