// Package asset holds what every role must agree on about an asset: its name, renditions and slices.
package asset

import (
	"cmp"
	"hash"
	"hash/crc32"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/spancast/spancast/internal/fault"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

const (
	// DefaultService takes the assets and requests that name no other.
	DefaultService = "default"
	// MaxID is the length of the longest id.
	MaxID = 200
	// IDRule says in words what ValidID accepts.
	IDRule = "1 to 200 letters, digits and . _ ~ -, starting with a letter or a digit"
	// SliceSize is the unit in which bytes are checksummed, sent between nodes and stored.
	SliceSize = 256 << 10
)

// Key names an asset, whatever its version.
type Key struct{ Service, ID string }

// NewKey returns the key of id in service, or in the default service when that is empty.
func NewKey(service, id string) Key { return Key{cmp.Or(service, DefaultService), id} }

// KeyOf converts a key from its wire form.
func KeyOf(k *commonv1.AssetKey) Key { return Key{k.GetService(), k.GetId()} }

// Proto converts k to its wire form.
func (k Key) Proto() *commonv1.AssetKey { return &commonv1.AssetKey{Service: k.Service, Id: k.ID} }

// String is unambiguous, since neither part can hold a slash.
func (k Key) String() string { return k.Service + "/" + k.ID }

// Unknown returns the error for a key that the catalogue lacks.
func (k Key) Unknown() error {
	return fault.New(fault.UnknownAsset, "no asset %q in the service %q", k.ID, k.Service)
}

// ValidID reports whether id follows IDRule. Such an id needs no escaping in a URL or a header.
func ValidID(id string) bool {
	for i := range len(id) {
		c := id[i]
		alphanumeric := 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9'
		if !alphanumeric && (i == 0 || c != '.' && c != '_' && c != '~' && c != '-') {
			return false
		}
	}
	return id != "" && len(id) <= MaxID
}

// CheckActivation refuses a time of activation that JSON could not show. It accepts nil.
func CheckActivation(from *timestamppb.Timestamp) error {
	if from != nil && !from.IsValid() {
		return fault.New(fault.BadField, "active_from: it must be a time in the years 1 to 9999")
	}
	return nil
}

// CheckActive refuses an asset before the time of its activation (7.9.4.2).
func CheckActive(a *commonv1.Asset) error {
	if from := a.GetActiveFrom(); from != nil && time.Now().Before(from.AsTime()) {
		return fault.New(fault.Forbidden, "%q is not available until %s", a.GetKey().GetId(), from.AsTime().Format(time.RFC3339))
	}
	return nil
}

// CheckMode refuses to deliver an asset that is not active, and to stream one that is for download only.
func CheckMode(a *commonv1.Asset, mode commonv1.DeliveryMode) error {
	if err := CheckActive(a); err != nil {
		return err
	}
	if main := Main(a); mode == commonv1.DeliveryMode_DELIVERY_MODE_STREAMING && main.GetFilm() == nil {
		return fault.New(fault.NotStreamable, "%q is for download only. %s", a.GetKey().GetId(), main.GetDownloadOnlyReason())
	}
	return nil
}

// Slices returns the number of slices in a file of size bytes.
func Slices(size int64) int64 { return (size + SliceSize - 1) / SliceSize }

// SliceLength returns the length of slice n of a file of size bytes.
func SliceLength(size, n int64) int { return int(min(SliceSize, size-n*SliceSize)) }

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Checksum returns the CRC-32C of a slice.
func Checksum(slice []byte) uint32 { return crc32.Checksum(slice, castagnoli) }

// NewChecksum returns Checksum for a slice that comes in pieces.
func NewChecksum() hash.Hash32 { return crc32.New(castagnoli) }
