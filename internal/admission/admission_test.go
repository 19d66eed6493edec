package admission

import (
	"testing"

	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/testtool"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

func TestASessionsTermsOverrideItsServices(t *testing.T) {
	const stream, download = commonv1.DeliveryMode_DELIVERY_MODE_STREAMING, commonv1.DeliveryMode_DELIVERY_MODE_DOWNLOAD
	film := &commonv1.Asset{Renditions: []*commonv1.Rendition{{Film: &commonv1.Film{BitRate: 4e6}}}}
	gold := config.QoS{Class: config.Guaranteed, RateLimit: 9e6, Priority: config.High}
	for _, c := range []struct {
		service config.QoS
		mode    commonv1.DeliveryMode
		session *commonv1.Qos
		want    Demand
	}{
		{config.QoS{}, download, nil, Demand{}},
		{config.QoS{}, stream, nil, Demand{Guarantee: 4e6}},
		{gold, stream, nil, Demand{Guarantee: 4e6, Priority: config.High}},
		{gold, download, &commonv1.Qos{}, Demand{9e6, 9e6, config.High}},
		{config.QoS{}, download, &commonv1.Qos{Class: commonv1.QosClass_QOS_CLASS_GUARANTEED}, Demand{Guarantee: 4e6}},
		{gold, download, &commonv1.Qos{Class: commonv1.QosClass_QOS_CLASS_BEST_EFFORT, Priority: commonv1.Priority_PRIORITY_LOW, RateLimit: 1e6}, Demand{0, 1e6, config.Low}},
	} {
		if got := DemandOf(c.service, film, c.mode, c.session); got != c.want {
			t.Errorf("%+v gave %+v", c, got)
		}
	}
}

func TestEachPriorityStopsAtItsOwnLimit(t *testing.T) {
	c := Capacity{Sessions: 100, BitRate: 1e9, ReservePercent: 10}
	for priority, percent := range map[config.Priority]int64{config.Low: 80, "": 90, config.Normal: 90, config.High: 100} {
		testtool.Must(t, c.Admit(Load{percent - 1, percent*1e7 - 1e6}, Load{1, 1e6}, priority))
		testtool.WantError(t, c.Admit(Load{Sessions: percent}, Load{1, 1e6}, priority), "sessions for")
		testtool.WantError(t, c.Admit(Load{BitRate: percent*1e7 - 1}, Load{1, 1e6}, priority), "no room for 1Mbit/s")
	}
}
