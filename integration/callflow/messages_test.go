package callflow

import (
	"bufio"
	"context"
	"net/http"
	"strings"
	"syscall"
	"testing"

	"github.com/spancast/spancast/integration/rig"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/recorder"
	"github.com/spancast/spancast/internal/role"
	cuv1 "github.com/spancast/spancast/pkg/api/cu/v1"
	managev1 "github.com/spancast/spancast/pkg/api/manage/v1"
)

func TestAnOperatorWatchesMessages(t *testing.T) {
	t.Parallel()
	r := looseRun(t)
	c := r.Start(Options{Flags: []string{"--processes"}})
	watched, other := c.Noise(1000), c.Noise(1000)
	url, token := c.Up.At.Manager.REST+"/v1/messages?content_id=", "Bearer "+c.Up.At.Token
	for want, header := range map[int][]string{http.StatusUnauthorized: nil, http.StatusBadRequest: {"Authorization", token}} {
		if reply, err := rig.Fetch(t.Context(), http.MethodGet, url+"no%20id", "", header...); reply.Status != want {
			t.Errorf("want %d, got %v, %v", want, reply, err)
		}
	}

	ctx, stop := context.WithTimeout(t.Context(), rig.Patience)
	defer stop()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url+watched.ID, nil)
	r.Must(err)
	request.Header.Set("Authorization", token)
	response, err := (&http.Transport{}).RoundTrip(request)
	r.Must(err)
	defer response.Body.Close()
	lines, seen := bufio.NewReader(response.Body), ""
	readUntil := func(parts ...string) {
		t.Helper()
		for _, part := range parts {
			for !strings.Contains(seen, part) {
				line, err := lines.ReadString('\n')
				if seen += strings.ReplaceAll(line, " ", ""); err != nil {
					t.Fatalf("%s never came: %v\n%s", part, err, seen)
				}
			}
		}
	}
	readUntil(`"id":"c1-1"`)

	c.Warm(other, 1)
	session, err := c.Cu.CreateSession(ctx, c.Request(watched, 1, Download))
	r.Must(err)
	_, err = c.Cu.DeleteSession(ctx, &cuv1.DeleteSessionRequest{SessionId: session.GetSessionId()})
	r.Must(err)
	readUntil(`"outsider":"IPTV"`, `"reference_point":"Cf'"`, `"subject":"SESSION_ENDED"`, recorder.SessionDigest(session.GetSessionId()))
	if strings.Contains(seen, session.GetSessionId()) || strings.Contains(seen, other.ID) {
		t.Errorf("the watch shows a session id, or another asset:\n%s", seen)
	}

	seen = ""
	c.StopNode("alf-1", syscall.SIGKILL)
	readUntil(`"gaps":[{"node":{"role":"ROLE_ALF","id":"alf-1"`)
	c.StartNode(role.ALF, "alf-2")
	readUntil(`"recording":[{"role":"ROLE_ALF","id":"alf-2"`)

	// The harness and the watch above are two of the eight.
	for n := 3; n <= 9; n++ {
		watch, err := managev1.NewMessageServiceClient(c.ManagerDoor).WatchMessages(ctx, &managev1.WatchMessagesRequest{})
		r.Must(err)
		if _, err := watch.Recv(); (err != nil) != (n == 9) || err != nil && fault.Of(err) != fault.Busy {
			t.Errorf("watch %d gave %v", n, err)
		}
	}
	stop()
	r.Until("only the harness still watches", func() bool {
		watches, err := c.Up.Metric(t.Context(), "c1-1", "spancast_message_watches")
		return err == nil && watches == 1
	})
}
