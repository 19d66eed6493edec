package config

// Placement says where a service's assets are copied, and when.
type Placement struct{}

func (d *decoder) checkPlacement(_ *Placement, _ string) {}
