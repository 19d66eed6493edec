package httpedge

import (
	"cmp"
	"errors"
	"os"
	"runtime"

	"golang.org/x/sys/unix"
)

func (c *conn) write(p []byte) (int64, error) {
	flags := unix.MSG_NOSIGNAL
	if c.bodyFollows {
		flags |= unix.MSG_MORE
	}
	return c.pump(int64(len(p)), func(socket int, done int64) (int, error) {
		return unix.SendmsgN(socket, p[done:], nil, nil, flags)
	})
}

func (c *conn) sendFile(f *os.File, offset, n int64) (int64, error) {
	const most = 1 << 30
	defer runtime.KeepAlive(f)
	file := int(f.Fd())
	return c.pump(n, func(socket int, done int64) (int, error) {
		at := offset + done
		return unix.Sendfile(socket, file, &at, int(min(n-done, most)))
	})
}

// pump repeats a system call until total bytes are out, and waits whenever the socket is full.
func (c *conn) pump(total int64, call func(socket int, done int64) (int, error)) (done int64, err error) {
	waited := c.raw.Write(func(socket uintptr) bool {
		for done < total {
			switch n, failed := call(int(socket), done); {
			case errors.Is(failed, unix.EAGAIN):
				return false
			case errors.Is(failed, unix.EINTR):
			case failed != nil || n == 0:
				err = failed
				return true
			default:
				done += int64(n)
			}
		}
		return true
	})
	return done, cmp.Or(err, waited)
}
