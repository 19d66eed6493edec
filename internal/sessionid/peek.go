package sessionid

import (
	"strings"

	"github.com/spancast/spancast/internal/asset"
)

// Peek returns the asset that an id claims to name, whoever signed it, or else the zero Key. It is
// for records, and never for a decision.
func Peek(id string) asset.Key {
	raw, err := encoding.DecodeString(id)
	if err != nil || len(raw) <= 1+nonceSize+macSize || raw[0] != version {
		return asset.Key{}
	}
	parts := strings.Split(string(raw[1+nonceSize:len(raw)-macSize]), "/")
	if len(parts) != 3 {
		return asset.Key{}
	}
	return asset.Key{Service: parts[1], ID: parts[2]}
}
