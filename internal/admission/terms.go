package admission

import (
	"cmp"

	"google.golang.org/protobuf/proto"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/fault"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

// fields are what a request for a session and its terms have in common.
type fields interface {
	GetMode() commonv1.DeliveryMode
	GetControl() commonv1.ControlPath
	GetRestrictions() *commonv1.Restrictions
	GetQos() *commonv1.Qos
	GetSecure() bool
	GetDownloadPath() commonv1.DownloadPath
}

// Request is an IPTV platform's request for a session, over Cu or Ct.
type Request interface {
	fields
	GetService() string
	GetContentId() string
	GetUe() *commonv1.Ue
	GetPlatformData() []byte
	GetUploadSize() int64
}

// Terms returns the terms of a session for a, which is nil for an upload. It refuses what could not
// be honoured.
func Terms(r Request, live *config.Live, a *commonv1.Asset) (terms *commonv1.SessionTerms, err error) {
	terms = &commonv1.SessionTerms{
		Asset: a, Ue: r.GetUe(), Mode: r.GetMode(), Control: r.GetControl(), Restrictions: r.GetRestrictions(), Qos: r.GetQos(), Secure: r.GetSecure(),
		DownloadPath: r.GetDownloadPath(), PlatformData: r.GetPlatformData(),
	}
	switch {
	case r.GetMode() == commonv1.DeliveryMode_DELIVERY_MODE_UPLOAD:
		terms.Upload, err = uploadOf(r, live)
	case r.GetUploadSize() != 0:
		err = fault.New(fault.BadField, "upload_size: this is only for DELIVERY_MODE_UPLOAD")
	default:
		err = asset.CheckMode(a, r.GetMode())
	}
	return terms, cmp.Or(err, checkFields(r, a))
}

func uploadOf(r Request, live *config.Live) (*commonv1.Upload, error) {
	key := asset.NewKey(r.GetService(), r.GetContentId())
	service, err := live.Service(key.Service)
	if err != nil {
		return nil, err
	}
	limit := service.Upload.Limit()
	if r.GetUploadSize() > limit {
		return nil, fault.New(fault.BadField, "upload_size: the service %q takes files of up to %d bytes", key.Service, limit)
	}
	return &commonv1.Upload{Key: key.Proto(), MaxSize: limit, Size: r.GetUploadSize()}, nil
}

// CheckUnused turns the outcome of looking an id up into whether a viewer may upload under it.
func CheckUnused(key asset.Key, lookUp error) error {
	if lookUp == nil {
		return fault.New(fault.InUse, "the id %q is taken; an upload needs a new one", key.ID)
	}
	if fault.Of(lookUp) == fault.UnknownAsset {
		return nil
	}
	return lookUp
}

// KeyOf returns the asset that a session is for, or that it will make.
func KeyOf(terms *commonv1.SessionTerms) asset.Key {
	return asset.KeyOf(cmp.Or(terms.GetAsset().GetKey(), terms.GetUpload().GetKey()))
}

func checkFields(r fields, a *commonv1.Asset) error {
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
	case r.GetMode() != commonv1.DeliveryMode_DELIVERY_MODE_DOWNLOAD && qos.GetRateLimit() != 0:
		return fault.New(fault.BadField, "qos.rate_limit: this is only for downloads")
	case r.GetMode() == commonv1.DeliveryMode_DELIVERY_MODE_UPLOAD && qos.GetClass() != 0:
		return fault.New(fault.BadField, "qos.class: an upload has none")
	}
	for i, part := range r.GetRestrictions().GetRanges() {
		if length := asset.Main(a).GetFilm().GetDuration().AsDuration(); part.GetStart().AsDuration() >= length {
			return fault.New(fault.BadField, "restrictions.ranges[%d].start: the film is only %v long", i, length)
		}
	}
	return nil
}
