package streamer

import (
	"fmt"
	"strings"

	"github.com/bluenviron/gortsplib/v5/pkg/base"

	"github.com/spancast/spancast/internal/rtsp"
)

// parameters answers a GET_PARAMETER that names some (RFC 2326 §10.8).
func (s *session) parameters(names string) *base.Response {
	position, res := s.position(), s.ok()
	values := map[string]string{
		"position": rtsp.FormatTime(position),
		"duration": rtsp.FormatTime(s.viewing.Index().Film.Duration),
		"scale":    rtsp.FormatScale(s.scale()),
	}
	for name := range strings.FieldsSeq(names) {
		name = strings.TrimSuffix(name, ":")
		value, known := values[strings.ToLower(name)]
		if !known {
			return rtsp.Text(base.StatusParameterNotUnderstood, "the parameters are position, duration and scale")
		}
		res.Body = fmt.Appendf(res.Body, "%s: %s\r\n", name, value)
	}
	res.Header["Content-Type"] = base.HeaderValue{"text/parameters"}
	res.Header["Range"] = base.HeaderValue{rtsp.Range{Start: position, HasStart: true}.String()}
	return res
}
