// Package admission says what a viewer asks of a CDF, and whether the CDF has room for that. It
// does no I/O. Selection applies it to reports, and the CDF to its own counts.
package admission

import (
	"cmp"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/fault"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

// Demand is what one viewer asks for. Rates are in bit/s.
type Demand struct {
	// Guarantee is zero for best effort, and Limit where there is none.
	Guarantee, Limit int64
	Priority         config.Priority
}

var (
	classes = map[commonv1.QosClass]config.Class{
		commonv1.QosClass_QOS_CLASS_GUARANTEED: config.Guaranteed, commonv1.QosClass_QOS_CLASS_BEST_EFFORT: config.BestEffort,
	}
	priorities = map[commonv1.Priority]config.Priority{
		commonv1.Priority_PRIORITY_LOW: config.Low, commonv1.Priority_PRIORITY_NORMAL: config.Normal, commonv1.Priority_PRIORITY_HIGH: config.High,
	}
)

// DemandOf settles a viewer's demand from the service's settings, and those of its session if any.
func DemandOf(service config.QoS, a *commonv1.Asset, mode commonv1.DeliveryMode, session *commonv1.Qos) Demand {
	if session != nil {
		service.Class = cmp.Or(classes[session.GetClass()], service.Class)
		service.Priority = cmp.Or(priorities[session.GetPriority()], service.Priority)
		service.RateLimit = cmp.Or(config.BitRate(session.GetRateLimit()), service.RateLimit)
	}
	if mode == commonv1.DeliveryMode_DELIVERY_MODE_UPLOAD {
		return Demand{Guarantee: 1, Priority: service.Priority} // it takes a place, and sends next to nothing
	}
	d := Demand{Priority: service.Priority, Limit: int64(service.RateLimit)}
	switch filmRate := asset.Main(a).GetFilm().GetBitRate(); {
	case mode == commonv1.DeliveryMode_DELIVERY_MODE_STREAMING:
		d.Guarantee, d.Limit = max(filmRate, 1), 0
	case service.Class == config.Guaranteed:
		d.Guarantee = cmp.Or(d.Limit, filmRate)
	}
	return d
}

// Capacity is what a CDF has to give.
type Capacity struct {
	Sessions int64
	// BitRate is zero where there is no limit.
	BitRate int64
	// Floor is the bit rate promised to a best-effort viewer.
	Floor int64
	// ReservePercent of the sessions and the bit rate is for high priority alone, and as much
	// again is closed to low priority.
	ReservePercent int64
}

// Load is what a CDF has given, or what one viewer would take.
type Load struct{ Sessions, BitRate int64 }

// Of returns what a report says.
func Of(s *commonv1.CdfStatus) (Capacity, Load) {
	return Capacity{s.GetMaxSessions(), s.GetMaxBitRate(), s.GetBestEffortFloor(), s.GetReservePercent()}, Load{s.GetSessions(), s.GetBitRate()}
}

// Promise returns the bit rate that is set aside for d.
func (c Capacity) Promise(d Demand) int64 {
	return cmp.Or(d.Guarantee, min(c.Floor, cmp.Or(d.Limit, c.Floor)))
}

// Fits reports whether more can be added to taken. Nobody is ever pushed out for it.
func (c Capacity) Fits(taken, more Load, priority config.Priority) bool {
	return c.fitsSessions(taken, more, priority) &&
		(c.BitRate == 0 || taken.BitRate+more.BitRate <= c.open(c.BitRate, priority))
}

func (c Capacity) fitsSessions(taken, more Load, priority config.Priority) bool {
	return more.Sessions == 0 || taken.Sessions+more.Sessions <= c.open(c.Sessions, priority)
}

// Admit is Fits with the reason for a refusal.
func (c Capacity) Admit(taken, more Load, priority config.Priority) error {
	if c.Fits(taken, more, priority) {
		return nil
	}
	var whose string
	if c.ReservePercent > 0 {
		whose = " for " + string(cmp.Or(priority, config.Normal)) + " priority"
	}
	if !c.fitsSessions(taken, more, priority) {
		return fault.New(fault.Full, "the CDF is at its limit of %d sessions%s", c.open(c.Sessions, priority), whose)
	}
	return fault.New(fault.Full, "the CDF has no room for %v more within its limit of %v%s",
		config.BitRate(more.BitRate), config.BitRate(c.open(c.BitRate, priority)), whose)
}

// open returns the part of a limit that a priority may use.
func (c Capacity) open(limit int64, priority config.Priority) int64 {
	switch reserve := limit * c.ReservePercent / 100; priority {
	case config.High:
		return limit
	case config.Low:
		return limit - 2*reserve
	default:
		return limit - reserve
	}
}
