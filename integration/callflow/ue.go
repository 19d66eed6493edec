package callflow

import (
	"strconv"
	"strings"
	"time"

	"github.com/bluenviron/gortsplib/v5/pkg/base"

	"github.com/spancast/spancast/integration/callflow/flow"
	"github.com/spancast/spancast/integration/rig"
	"github.com/spancast/spancast/internal/rtsp"
)

// Fetch makes one HTTP request as the UE, and follows no redirect. It records "HTTP GET" or the like,
// and the status as the response. header is names and values by turns.
func (c *CDN) Fetch(method, url, body string, header ...string) rig.Reply {
	c.r.Helper()
	server := c.At(url)
	c.r.Step(UE, server, "HTTP "+method)
	reply, err := rig.Fetch(c.r.Context(), method, url, body, header...)
	c.r.Must(err)
	c.r.Reply(server, UE, strconv.Itoa(reply.Status))
	return reply
}

// Viewer is the UE as an RTSP client.
type Viewer struct {
	*rig.Viewer
	// Server takes its requests.
	Server flow.Party
	c      *CDN
}

// SetUp describes url and sets up its tracks, which it records as one "RTSP SETUP".
func (c *CDN) SetUp(url string) *Viewer {
	c.r.Helper()
	server := c.At(url)
	c.r.Step(UE, server, "RTSP SETUP")
	v, err := rig.SetUp(url)
	c.r.Must(err)
	c.r.Cleanup(v.Close)
	c.r.Reply(server, UE, "200")
	return &Viewer{v, server, c}
}

// Play plays url until media comes. It records "RTSP SETUP", "RTSP PLAY" and "RTP".
func (c *CDN) Play(url string) *Viewer {
	c.r.Helper()
	v := c.SetUp(url)
	v.Send(base.Play, base.StatusOK)
	v.Media()
	return v
}

// Send makes a request, demands a status, and returns the position that the reply gives. It records
// "RTSP PLAY" or the like, and the status as the response. header is names and values by turns.
func (v *Viewer) Send(method base.Method, want base.StatusCode, header ...string) time.Duration {
	r := v.c.r
	r.Helper()
	r.Step(UE, v.Server, "RTSP "+string(method))
	reply, err := v.Ask(method, header...)
	if reply == nil || reply.StatusCode != want {
		r.Fatalf("%s %v: want the status %d, got %v (%v)", method, header, want, reply, err)
	}
	r.Reply(v.Server, UE, strconv.Itoa(int(want)))
	at, _ := rtsp.ParseRange(strings.Join(reply.Header["Range"], ""))
	return at.Start
}

// Media waits for a packet, records "RTP" from the node that sent it, and returns that node.
func (v *Viewer) Media() flow.Party {
	r := v.c.r
	r.Helper()
	if packet, err := v.Next(); packet == nil || err != nil {
		r.Fatalf("no RTP came: %v", err)
	}
	source := v.c.At(v.Source.String())
	r.Step(source, UE, "RTP")
	return source
}

// Announced waits for the server's next request, demands that it has a Notice of that code, and
// records "RTSP ANNOUNCE".
func (v *Viewer) Announced(code string) {
	r := v.c.r
	r.Helper()
	notice, err := v.Notice()
	if r.Must(err); !strings.HasPrefix(strings.Join(notice.Header["Notice"], ""), code) {
		r.Fatalf("want the notice %s, got:\n%s", code, notice)
	}
	r.Step(v.Server, UE, "RTSP "+string(notice.Method))
}

// Stopped waits for the RTCP BYE that ends the media, and demands that the RTSP session is gone too,
// which it is not when the film has merely run out. It records nothing.
func (v *Viewer) Stopped() {
	r := v.c.r
	r.Helper()
	for packet := []byte{}; packet != nil; {
		var err error
		packet, err = v.Next()
		r.Must(err)
	}
	if _, err := v.Ask(base.Play, "Range", "npt=0-"); err == nil {
		r.Fatal("the viewer can still play")
	}
}
