package directreturn

import (
	"context"
	"errors"
	"io"
	"math"
	"net"
	"net/netip"
	"syscall"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// readBuffer holds a burst of acknowledgements. The system may allow less.
const readBuffer = 4 << 20

var (
	pass = bpf.RetConstant{Val: math.MaxUint32}
	drop = bpf.RetConstant{}
)

// open makes raw sockets, which get a copy of each packet before TCP does.
func (f *Forwarder) open(ctx context.Context) (err error) {
	// What Reserve will need is better missed now than when a CDF joins.
	probe, err := listenDeaf(ctx, netip.AddrPortFrom(f.virtual, 0))
	if err != nil {
		return err
	}
	_ = probe.Close()

	// A filter sees an IPv4 packet from its IP header on, and an IPv6 one from its TCP header.
	tcp, icmp, skipHeader := "ip4:6", "ip4:1", bpf.Instruction(bpf.LoadMemShift{})
	if f.virtual.Is6() {
		tcp, icmp, skipHeader = "ip6:6", "ip6:58", bpf.LoadConstant{Dst: bpf.RegX}
	}
	f.tcp, err = listenRaw(ctx, tcp, f.virtual,
		skipHeader,
		bpf.LoadIndirect{Off: 2, Size: 2},
		bpf.JumpIf{Cond: bpf.JumpLessThan, Val: uint32(f.first), SkipTrue: 2},
		bpf.JumpIf{Cond: bpf.JumpGreaterOrEqual, Val: uint32(f.first) + Ports, SkipTrue: 1},
		pass, drop)
	if err != nil {
		return err
	}
	_ = f.tcp.SetReadBuffer(readBuffer)
	if f.icmp, err = listenRaw(ctx, icmp, f.virtual, pass); err != nil {
		return errors.Join(err, f.tcp.Close())
	}
	return nil
}

func listenRaw(ctx context.Context, network string, at netip.Addr, filter ...bpf.Instruction) (*net.IPConn, error) {
	conn, err := prepared(func(socket int) error { return attach(socket, filter...) }).ListenPacket(ctx, network, at.String())
	raw, _ := conn.(*net.IPConn)
	return raw, err
}

// listenDeaf opens a port that drops all it gets. TCP would answer with a reset on a closed one.
func listenDeaf(ctx context.Context, at netip.AddrPort) (io.Closer, error) {
	return prepared(func(socket int) error { return attach(socket, drop) }).Listen(ctx, "tcp", at.String())
}

// prepared makes sockets that prepare has seen before they are bound.
func prepared(prepare func(socket int) error) *net.ListenConfig {
	config := &net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		failed := raw.Control(func(socket uintptr) { err = prepare(int(socket)) })
		return errors.Join(failed, err)
	}}
	config.SetMultipathTCP(false) // which takes no filter
	return config
}

func attach(socket int, filter ...bpf.Instruction) error {
	assembled, err := bpf.Assemble(filter)
	if err != nil {
		return err
	}
	program := make([]unix.SockFilter, len(assembled))
	for i, step := range assembled {
		program[i] = unix.SockFilter{Code: step.Op, Jt: step.Jt, Jf: step.Jf, K: step.K}
	}
	return unix.SetsockoptSockFprog(socket, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(program)), Filter: &program[0]})
}
