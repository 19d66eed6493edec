package streamer

import (
	"net"
	"net/netip"
	"testing"
)

func TestOneCDFOfAMachineHearsAllOfAClientInOrder(t *testing.T) {
	t.Parallel()
	ip := netip.MustParseAddr("127.0.0.77") // so that no other test can take the pair
	rtp, rtcp, err := ListenPair(ip, 0)
	must(0, err)
	at := netip.AddrPortFrom(ip, portOf(rtp))
	_, _ = rtp.Close(), rtcp.Close()
	var cdfs []*net.UDPConn
	for range 2 {
		rtp, rtcp, err := ListenShared(t.Context(), at)
		must(0, err)
		t.Cleanup(func() { _, _ = rtp.Close(), rtcp.Close() })
		cdfs = append(cdfs, rtp)
	}
	for _, cdf := range cdfs {
		for n := range byte(32) {
			from := must(listenUDP(loopback, 0))
			must(from.WriteToUDPAddrPort([]byte{n}, at))
			_ = from.Close()
			if got, ok := readUDP(cdf, patience); !ok || got[0] != n {
				t.Fatalf("got %v, want datagram %d", got, n)
			}
		}
		_ = cdf.Close()
	}
}
