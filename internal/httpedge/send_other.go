//go:build !linux

package httpedge

import (
	"io"
	"os"
)

func (c *conn) write(p []byte) (int64, error) {
	n, err := c.tcp.Write(p)
	return int64(n), err
}

func (c *conn) sendFile(f *os.File, offset, n int64) (int64, error) {
	return io.Copy(c.tcp, io.NewSectionReader(f, offset, n))
}
