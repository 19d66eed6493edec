package admission

import (
	"cmp"

	"google.golang.org/protobuf/proto"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/fault"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

// Request is an IPTV platform's request for a session, over Cu or Ct.
type Request interface {
	GetUe() *commonv1.Ue
	GetMode() commonv1.DeliveryMode
	GetControl() commonv1.ControlPath
	GetRestrictions() *commonv1.Restrictions
	GetQos() *commonv1.Qos
	GetSecure() bool
	GetDownloadPath() commonv1.DownloadPath
	GetPlatformData() []byte
}

// Terms returns the terms of a session for a. It refuses what could not be honoured.
func Terms(r Request, a *commonv1.Asset) (*commonv1.SessionTerms, error) {
	if err := asset.CheckMode(a, r.GetMode()); err != nil {
		return nil, err
	}
	if err := checkFields(r, a); err != nil {
		return nil, err
	}
	return &commonv1.SessionTerms{
		Asset: a, Ue: r.GetUe(), Mode: r.GetMode(), Control: r.GetControl(), Restrictions: r.GetRestrictions(), Qos: r.GetQos(), Secure: r.GetSecure(),
		DownloadPath: r.GetDownloadPath(), PlatformData: r.GetPlatformData(),
	}, nil
}

// KeyOf returns the asset that a session is for, or that it will make.
func KeyOf(terms *commonv1.SessionTerms) asset.Key {
	return asset.KeyOf(cmp.Or(terms.GetAsset().GetKey(), terms.GetUpload().GetKey()))
}

func checkFields(r Request, a *commonv1.Asset) error {
	const onlyStreaming = "%s: this is only for DELIVERY_MODE_STREAMING"
	switch qos, streaming := r.GetQos(), r.GetMode() == commonv1.DeliveryMode_DELIVERY_MODE_STREAMING; {
	case !streaming && proto.Size(r.GetRestrictions()) > 0:
		return fault.New(fault.BadField, onlyStreaming+"; whoever has the file can skip what they like", "restrictions")
	case !streaming && r.GetControl() == commonv1.ControlPath_CONTROL_PATH_CCF:
		return fault.New(fault.BadField, onlyStreaming, "control")
	case !streaming && r.GetSecure():
		return fault.New(fault.BadField, onlyStreaming, "secure")
	case r.GetMode() != commonv1.DeliveryMode_DELIVERY_MODE_DOWNLOAD && r.GetDownloadPath() != 0:
		return fault.New(fault.BadField, "download_path: this is only for DELIVERY_MODE_DOWNLOAD")
	case streaming && qos.GetClass() == commonv1.QosClass_QOS_CLASS_BEST_EFFORT:
		return fault.New(fault.BadField, "qos.class: a stream cannot be slowed down, so it is always guaranteed")
	case streaming && qos.GetRateLimit() != 0:
		return fault.New(fault.BadField, "qos.rate_limit: this is only for downloads; a stream has its film's bit rate")
	}
	for i, part := range r.GetRestrictions().GetRanges() {
		if length := asset.Main(a).GetFilm().GetDuration().AsDuration(); part.GetStart().AsDuration() >= length {
			return fault.New(fault.BadField, "restrictions.ranges[%d].start: the film is only %v long", i, length)
		}
	}
	return nil
}
