package asset

import (
	"encoding/hex"
	"fmt"
	"strings"
	"unicode"

	"github.com/spancast/spancast/internal/fault"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

// maxRecordSize is that of the largest file that a record from outside may describe.
const maxRecordSize = 1 << 46

// CheckRecord refuses a catalogue record that no COF could have made.
func CheckRecord(a *commonv1.Asset) error {
	key := KeyOf(a.GetKey())
	if _, err := hex.DecodeString(a.GetVersion()); err != nil || len(a.GetVersion()) < 16 || !ValidID(key.ID) || a.GetKey().GetService() == "" {
		return fault.New(fault.BadField, "the record of %q lacks a valid key or version", key)
	}
	if len(a.GetRenditions()) == 0 || a.GetRenditions()[0].GetName() != MainRendition {
		return fault.New(fault.BadField, "the record of %q does not start with the rendition %q", key, MainRendition)
	}
	var names []string
	for _, r := range a.GetRenditions() {
		if err := CheckNewRendition(names, r.GetName()); err != nil {
			return fmt.Errorf("the record of %q: %w", key, err)
		}
		if index := r.GetFilm().GetIndexSize(); r.GetSize() <= 0 || index < 0 || max(r.GetSize(), index) > maxRecordSize {
			return fault.New(fault.BadField, "the record of %q gives the rendition %q an impossible size", key, r.GetName())
		}
		if strings.ContainsFunc(r.GetContentType(), unicode.IsControl) {
			return fault.New(fault.BadField, "the record of %q has a control character in a content type", key)
		}
		names = append(names, r.GetName())
	}
	return nil
}
