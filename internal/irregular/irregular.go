// Package irregular notices viewers who send too many requests, or too many that are refused
// (TS 182 019 4.3.1.18). It reports them, and refuses nothing itself.
package irregular

import (
	"context"
	"fmt"
	"net/http"
	"net/netip"
	"sync"
	"time"

	"github.com/spancast/spancast/internal/httpedge"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

// Sign is a kind of request that is counted.
type Sign int

// The signs.
const (
	Session Sign = iota // a request to Cu
	Control             // any RTSP request
	Refused             // an RTSP or HTTP request that was the viewer's mistake
)

const (
	// window is the time over which one address is counted.
	window = 10 * time.Second
	// maxAddresses bounds the memory. Others go uncounted until the next window.
	maxAddresses = 100_000
	// maxReports keeps a flood from many addresses from pushing other events out.
	maxReports = 100
)

var signs = [...]struct {
	limit int32
	words string
}{
	Session: {30, "requests for a session"},
	Control: {300, "RTSP requests"},
	Refused: {30, "requests that were refused"},
}

// Detector is safe for concurrent use.
type Detector struct {
	emit func(*commonv1.Event)

	mu      sync.Mutex
	began   time.Time
	counts  map[netip.Addr][len(signs)]int32
	reports int
}

// New returns a detector that reports an address to emit once for each sign and window.
func New(emit func(*commonv1.Event)) *Detector { return &Detector{emit: emit} }

// Count notes one request.
func (d *Detector) Count(client netip.Addr, sign Sign) {
	if d.crosses(client, sign, time.Now()) {
		d.emit(&commonv1.Event{
			Kind: commonv1.EventKind_EVENT_KIND_IRREGULAR_SIGNALLING, Ue: &commonv1.Ue{Ip: client.String()},
			Reason: fmt.Sprintf("more than %d %s in %v", signs[sign].limit, signs[sign].words, window),
		})
	}
}

func (d *Detector) crosses(client netip.Addr, sign Sign, now time.Time) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	if now.Sub(d.began) >= window {
		d.began, d.counts, d.reports = now, map[netip.Addr][len(signs)]int32{}, 0
	}
	counts, known := d.counts[client]
	if !known && len(d.counts) == maxAddresses {
		return false
	}
	counts[sign]++
	if d.counts[client] = counts; counts[sign] != signs[sign].limit+1 {
		return false
	}
	d.reports++
	return d.reports <= maxReports
}

// isMistake leaves out a full CDF's 453, and the 499 of a client that left.
func isMistake(status int) bool {
	const full, left = 453, 499
	return status >= http.StatusBadRequest && status < left && status != full
}

// RTSP counts an RTSP request by its answer.
func (d *Detector) RTSP(client netip.Addr, status int) {
	d.Count(client, Control)
	d.Answered(client, status)
}

// Answered counts a request if it was refused as the viewer's mistake.
func (d *Detector) Answered(client netip.Addr, status int) {
	if isMistake(status) {
		d.Count(client, Refused)
	}
}

// HTTP returns a handler that counts h's refusals. Players fetch in bursts, so hits are no sign.
func (d *Detector) HTTP(h httpedge.Handler) httpedge.Handler { return watched{h, d} }

type watched struct {
	handler  httpedge.Handler
	detector *Detector
}

func (w watched) Serve(ctx context.Context, x *httpedge.Exchange) error {
	return w.handler.Serve(ctx, x)
}

func (w watched) Done(x *httpedge.Exchange) {
	w.handler.Done(x)
	w.detector.Answered(x.Client, x.Status)
}
