package pacer

import (
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/spancast/spancast/internal/testtool"
)

func TestStreamsOnOneSocketHaveTheirOwnDSCP(t *testing.T) {
	socket := newSocket(t)
	conn, to := listen(t)
	raw, err := conn.SyscallConn()
	testtool.Must(t, err)
	testtool.Must(t, raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_RECVTOS, 1) }))
	testtool.Must(t, err)
	for _, code := range []uint8{34, 0, 46} {
		packets := steady(8, 0, 0)
		playOut(start(New(Config{}), StreamConfig{Socket: socket, Sender: Sender{DSCP: code}, Tracks: []Track{{To: to}}}, script(packets, nil)))
		for range packets {
			control := make([]byte, 64)
			_ = conn.SetReadDeadline(time.Now().Add(testtool.Patience))
			_, _, _, _, err := conn.ReadMsgUDP(make([]byte, 2048), control)
			if testtool.Must(t, err); control[unix.CmsgLen(0)] != code<<2 {
				t.Fatalf("DSCP %d came as the field %#x", code, control[unix.CmsgLen(0)])
			}
		}
	}
}
