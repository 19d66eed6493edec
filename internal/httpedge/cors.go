package httpedge

import "net/http"

// AllowAnyOrigin lets the scripts of any web page read the answer, even if it is a refusal (CORS).
// It answers a preflight itself, and reports whether the request may go on.
func (x *Exchange) AllowAnyOrigin() bool {
	x.Set("Access-Control-Allow-Origin", "*")
	x.Set("Access-Control-Expose-Headers", "Accept-Ranges, Content-Range, Date, ETag, Retry-After")
	x.lasting = len(x.Fields)
	if x.Method != http.MethodOptions {
		return true
	}
	x.Status = http.StatusNoContent
	x.Set("Access-Control-Allow-Methods", "GET, HEAD")
	x.Set("Access-Control-Allow-Headers", "Range, If-Range, If-Match, If-None-Match")
	x.Set("Access-Control-Max-Age", "86400")
	return false
}
