package masters

import (
	"bufio"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"hash"
	"os"

	"github.com/spancast/spancast/internal/asset"
)

// summer hashes a stream as a whole, and writes the checksum of each slice.
type summer struct {
	whole hash.Hash
	slice hash.Hash32
	out   *bufio.Writer
	size  int64
}

func (s *summer) Write(p []byte) (int, error) {
	s.whole.Write(p)
	for rest := p; len(rest) > 0; {
		n := min(len(rest), int(asset.SliceSize-s.size%asset.SliceSize))
		s.slice.Write(rest[:n])
		if rest, s.size = rest[n:], s.size+int64(n); s.size%asset.SliceSize == 0 {
			s.endSlice()
		}
	}
	return len(p), nil
}

func (s *summer) endSlice() {
	_, _ = s.out.Write(binary.BigEndian.AppendUint32(nil, s.slice.Sum32())) // Flush reports the error
	s.slice.Reset()
}

// summedFile is a new file, and the file of its checksums.
type summedFile struct {
	summer
	data, sums *os.File
	finished   bool
}

func createSummed(path string) (*summedFile, error) {
	data, err := os.Create(path)
	if err != nil {
		return nil, err
	}
	sums, err := os.Create(path + sumsSuffix)
	if err != nil {
		return nil, errors.Join(err, data.Close())
	}
	return &summedFile{summer{whole: sha256.New(), slice: asset.NewChecksum(), out: bufio.NewWriter(sums)}, data, sums, false}, nil
}

func (f *summedFile) Write(p []byte) (int, error) {
	if n, err := f.data.Write(p); err != nil {
		return n, err
	}
	return f.summer.Write(p)
}

// finish makes both files durable, and returns the SHA-256 of the data.
func (f *summedFile) finish() ([]byte, error) {
	if f.size%asset.SliceSize != 0 && !f.finished {
		f.endSlice()
	}
	f.finished = true
	return f.whole.Sum(nil), errors.Join(f.out.Flush(), f.data.Sync(), f.sums.Sync())
}

// close has nothing to report: the files are either durable or about to be removed.
func (f *summedFile) close() {
	_ = f.data.Close()
	_ = f.sums.Close()
}
