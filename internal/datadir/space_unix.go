//go:build unix

package datadir

import "golang.org/x/sys/unix"

// FreeBytes returns the space left on the file system that holds path.
func FreeBytes(path string) (int64, error) {
	var fs unix.Statfs_t
	if err := unix.Statfs(path, &fs); err != nil {
		return 0, err
	}
	return int64(fs.Bavail) * int64(fs.Bsize), nil //nolint:unconvert // the types differ by system
}
