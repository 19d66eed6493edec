package filmtest

import "pgregory.net/rapid"

// Damage returns a copy of data with a few bytes overwritten, and perhaps with its end cut off.
func Damage(t *rapid.T, data []byte) []byte {
	data = append([]byte(nil), data...)
	for range rapid.IntRange(1, 6).Draw(t, "faults") {
		// rapid favours small numbers, which would leave the end of the file alone.
		at := int(rapid.Uint64().Draw(t, "place") * 0x9e3779b97f4a7c15 >> 33 % uint64(len(data)))
		copy(data[at:], rapid.SliceOfN(rapid.Byte(), 1, 4).Draw(t, "bytes"))
	}
	if rapid.IntRange(0, 9).Draw(t, "cut") == 9 {
		data = data[:rapid.IntRange(0, len(data)).Draw(t, "size")]
	}
	return data
}
