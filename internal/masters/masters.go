// Package masters keeps the master copies of assets on a node's disk:
//
//	incoming/UPLOAD/              an upload under way; emptied at each start
//	masters/HH/HASH/VERSION/      HASH is of SERVICE/ID, and HH its first two digits
//	    asset.json                the catalogue record, for whoever must rebuild the catalogue
//	    RENDITION.media           the ingested bytes
//	    RENDITION.index           the film index, if it can be streamed
//	    RENDITION.PART.sums       a big-endian CRC-32C for each slice of that file
//	doubts/HASH-VERSION           a master that the catalogue may not list
//
// With a bucket, masters/ is there, beside an object FORMAT.
package masters

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"sync"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/fault"
)

// Format is the version of the layout above.
const Format = 1

// Part is one of a rendition's files.
type Part string

// The parts.
const (
	Media Part = "media"
	Index Part = "index"
)

const (
	sumsSuffix = ".sums"
	sumSize    = 4
)

// Version names one master copy.
type Version struct {
	Key     asset.Key
	Version string
}

// Shelf is all the master copies in one folder.
type Shelf struct {
	incoming, doubts string
	keeper           keeper
	locks            [256]sync.Mutex
}

// keeper is where the folder masters/ is. Paths are below that, with slashes.
type keeper interface {
	// put moves the files of a local folder there durably, in place of any of the same names.
	put(ctx context.Context, from, folder string) error
	// open gives fs.ErrNotExist for a file that is not there.
	open(ctx context.Context, file string) (b blob, size int64, err error)
	list(ctx context.Context, folder string) ([]string, error)
	remove(ctx context.Context, folder string) error
}

type blob interface {
	io.ReaderAt
	io.Closer
}

// Open prepares dir, and throws away the uploads that a crash cut off.
func Open(dir string) (*Shelf, error) {
	s := &Shelf{incoming: filepath.Join(dir, "incoming"), keeper: disk(filepath.Join(dir, "masters")), doubts: filepath.Join(dir, "doubts")}
	err := os.RemoveAll(s.incoming)
	for _, folder := range []string{s.incoming, filepath.Join(dir, "masters"), s.doubts} {
		err = errors.Join(err, os.MkdirAll(folder, 0o700))
	}
	return s, err
}

// A hash stands for the id, since a file system may ignore letter case.
func hashOf(key asset.Key) []byte {
	sum := sha256.Sum256([]byte(key.String()))
	return sum[:16]
}

func assetPath(key asset.Key) string {
	name := hex.EncodeToString(hashOf(key))
	return path.Join(name[:2], name)
}

func (v Version) path() string { return path.Join(assetPath(v.Key), v.Version) }

func fileName(rendition string, part Part) string { return rendition + "." + string(part) }

// Lock keeps the placing and announcing of an asset apart from the checking and deleting of it.
func (s *Shelf) Lock(key asset.Key) (unlock func()) {
	lock := &s.locks[hashOf(key)[0]]
	lock.Lock()
	return lock.Unlock
}

// Versions returns the master copies of an asset.
func (s *Shelf) Versions(ctx context.Context, key asset.Key) (versions []Version, err error) {
	names, err := s.keeper.list(ctx, assetPath(key))
	for _, name := range names {
		versions = append(versions, Version{key, name})
	}
	return versions, err
}

// Delete removes a master copy. On a disk, readers that have it open go on.
func (s *Shelf) Delete(ctx context.Context, v Version) error { return s.keeper.remove(ctx, v.path()) }

// File is one part of a master copy, open for reading.
type File struct {
	name       string
	data, sums blob
	// Size is in bytes.
	Size int64
}

// OpenFile opens one part. Reads may use ctx.
func (s *Shelf) OpenFile(ctx context.Context, v Version, rendition string, part Part) (*File, error) {
	f, err := openFile(ctx, s.keeper, path.Join(v.path(), fileName(rendition, part)))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fault.New(fault.UnknownAsset, "this COF has no version %s of %s", v.Version, v.Key)
	}
	return f, err
}

func openFile(ctx context.Context, from keeper, name string) (*File, error) {
	data, size, err := from.open(ctx, name)
	if err != nil {
		return nil, err
	}
	sums, _, err := from.open(ctx, name+sumsSuffix)
	if err != nil {
		return nil, errors.Join(err, data.Close())
	}
	return &File{name, data, sums, size}, nil
}

// Slice returns slice n and its checksum, which it has verified.
func (f *File) Slice(n int64) ([]byte, uint32, error) {
	var sum [sumSize]byte
	data := make([]byte, max(asset.SliceLength(f.Size, n), 0))
	_, err := f.data.ReadAt(data, n*asset.SliceSize)
	if err == nil {
		_, err = f.sums.ReadAt(sum[:], n*sumSize)
	}
	want := binary.BigEndian.Uint32(sum[:])
	if err == nil && asset.Checksum(data) != want {
		err = errors.New("its checksum is wrong")
	}
	if reason := fault.Of(err); reason == fault.Unavailable || reason == fault.Cancelled {
		return nil, 0, err
	} else if err != nil {
		return nil, 0, fmt.Errorf("slice %d of the master copy %s is damaged, so ingest it again: %s", n, f.name, err.Error())
	}
	return data, want, nil
}

// Close closes the file.
func (f *File) Close() error { return errors.Join(f.data.Close(), f.sums.Close()) }
