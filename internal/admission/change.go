package admission

import (
	"cmp"

	"google.golang.org/protobuf/proto"

	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

// Change returns a session's terms after a modification, unless they could not be honoured.
func Change(old *commonv1.SessionTerms, c *commonv1.SessionChange) (*commonv1.SessionTerms, error) {
	t := proto.CloneOf(old)
	t.Ue, t.Control, t.DownloadPath = cmp.Or(c.GetUe(), t.GetUe()), cmp.Or(c.GetControl(), t.GetControl()), cmp.Or(c.GetDownloadPath(), t.GetDownloadPath())
	t.Restrictions, t.Qos = cmp.Or(c.GetRestrictions(), t.GetRestrictions()), cmp.Or(c.GetQos(), t.GetQos())
	if c.Secure != nil {
		t.Secure = c.GetSecure()
	}
	if c.PlatformData != nil {
		t.PlatformData = c.GetPlatformData()
	}
	return t, checkFields(t, t.GetAsset())
}

// SameRestrictions takes no restrictions and empty ones as the same.
func SameRestrictions(a, b *commonv1.SessionTerms) bool {
	none := &commonv1.Restrictions{}
	return proto.Equal(cmp.Or(a.GetRestrictions(), none), cmp.Or(b.GetRestrictions(), none))
}

// SameDelivery reports whether what is running under one set of terms may go on under the other.
func SameDelivery(a, b *commonv1.SessionTerms) bool {
	byCCF := func(t *commonv1.SessionTerms) bool { return t.GetControl() == commonv1.ControlPath_CONTROL_PATH_CCF }
	none := &commonv1.Qos{}
	return byCCF(a) == byCCF(b) && a.GetSecure() == b.GetSecure() && a.GetDownloadPath() == b.GetDownloadPath() &&
		SameRestrictions(a, b) && proto.Equal(cmp.Or(a.GetQos(), none), cmp.Or(b.GetQos(), none))
}
