package rig

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
)

// Reply is an HTTP answer, read whole.
type Reply struct {
	Status int
	Header http.Header
	Body   string
}

var web = &http.Client{
	Timeout:       Patience,
	Transport:     &http.Transport{MaxIdleConnsPerHost: 100},
	CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
}

// Fetch makes one request, and follows no redirect. header is names and values by turns.
func Fetch(ctx context.Context, method, url, body string, header ...string) (Reply, error) {
	request, err := http.NewRequestWithContext(ctx, method, url, strings.NewReader(body))
	if err != nil {
		return Reply{}, err
	}
	for field := range slices.Chunk(header, 2) {
		if request.Header.Set(field[0], field[1]); field[0] == "Host" {
			request.Host = field[1]
		}
	}
	response, err := web.Do(request)
	if err != nil {
		return Reply{}, err
	}
	defer response.Body.Close()
	data, err := io.ReadAll(response.Body)
	return Reply{response.StatusCode, response.Header, string(data)}, err
}

// Session is the answer to Cu or Ct, as JSON has it.
type Session struct {
	ID       string `json:"session_id"`
	URL      string `json:"url"`
	CCF, CDF struct{ ID, Cluster string }
	Reason   string
}

// SessionRequest returns the JSON that asks for an asset. mode is STREAMING or DOWNLOAD, and more
// is further members, each starting with a comma.
func SessionRequest(id, viewer, mode, more string) string {
	return fmt.Sprintf(`{"content_id": %q, "ue": {"ip": %q}, "mode": "DELIVERY_MODE_%s"%s}`, id, viewer, mode, more)
}

// IPTV calls the IPTV platforms' door with the token.
func (c *CDN) IPTV(ctx context.Context, method, path, body string) (Reply, error) {
	return Fetch(ctx, method, c.At.IPTV.REST+path, body, "Authorization", "Bearer "+c.At.Token)
}

// Open asks for a session at point, which is "cu" or "ct".
func (c *CDN) Open(ctx context.Context, point, request string) (s Session, err error) {
	reply, err := c.IPTV(ctx, http.MethodPost, "/v1/"+point+"/sessions", request)
	if err != nil {
		return s, err
	}
	if reply.Status != http.StatusOK {
		return s, fmt.Errorf("%s answered %d: %s", point, reply.Status, reply.Body)
	}
	err = json.Unmarshal([]byte(reply.Body), &s)
	return s, err
}

// Metric returns the sum of a node's samples whose line starts with prefix.
func (c *CDN) Metric(ctx context.Context, node, prefix string) (sum float64, err error) {
	reply, err := Fetch(ctx, http.MethodGet, "http://"+c.Node(node).Metrics+"/metrics", "")
	if err != nil {
		return 0, err
	}
	err = fmt.Errorf("%s has no metric %s", node, prefix)
	for line := range strings.Lines(reply.Body) {
		if strings.HasPrefix(line, prefix) {
			var value float64
			if value, err = strconv.ParseFloat(strings.TrimSpace(line[strings.LastIndexByte(line, ' '):]), 64); err != nil {
				return 0, err
			}
			sum += value
		}
	}
	return sum, err
}
