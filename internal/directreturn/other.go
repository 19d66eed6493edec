//go:build !linux

package directreturn

import (
	"context"
	"errors"
	"io"
	"net/netip"
	"runtime"
)

var errNotLinux = errors.New("triangular downloads need Linux, and this is " + runtime.GOOS + "; use another download path")

// CheckReceiver says what this process lacks to make a Receiver, if anything.
func CheckReceiver() error { return errNotLinux }

func (*Receiver) open(context.Context) error { return errNotLinux }

func (*Forwarder) open(context.Context) error { return errNotLinux }

func listenDeaf(context.Context, netip.AddrPort) (io.Closer, error) { return nil, errNotLinux }
