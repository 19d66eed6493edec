package irregular

import (
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

func TestOnlyAnAddressOverALimitIsReportedAndOnlyOnceAWindow(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var reported []string
		d := New(func(e *commonv1.Event) { reported = append(reported, e.GetUe().GetIp()) })
		steady, unlucky, wild := netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2"), netip.MustParseAddr("192.0.2.3")
		for range 2 * window / (100 * time.Millisecond) {
			d.RTSP(steady, 200)
			d.RTSP(unlucky, 453)
			d.RTSP(wild, 454)
			time.Sleep(100 * time.Millisecond)
		}
		if len(reported) != 2 || reported[0] != wild.String() || reported[1] != wild.String() {
			t.Errorf("reported %v", reported)
		}
	})
}

func TestACrowdOfAddressesIsBounded(t *testing.T) {
	reports := 0
	d, now := New(nil), time.Now()
	for address, i := netip.MustParseAddr("10.0.0.0"), 0; i < maxAddresses+1000; address, i = address.Next(), i+1 {
		for range 1 + 30*max(0, min(1, 2*maxReports-i)) {
			if d.crosses(address, Refused, now) {
				reports++
			}
		}
	}
	if reports != maxReports || len(d.counts) != maxAddresses {
		t.Errorf("%d reports, of %d addresses", reports, len(d.counts))
	}
}
