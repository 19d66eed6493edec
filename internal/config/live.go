package config

import (
	"cmp"
	"net/netip"

	"github.com/gaissmai/bart"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/fault"
)

// Live is a configuration made ready for look-ups. It never changes.
type Live struct {
	TLS      TLS
	Partners []Partner

	services map[Name]*Service
	hosts    map[Host]*Service
	fallback *Service
	zones    bart.Table[Zone]
	regions  map[Name]*Region
	regionOf map[Name]Name // by cluster
}

// Compile fills in defaults, and adds the default service if s lacks it.
func Compile(s Stored) *Live {
	mode := Sessions
	if s.OpenByDefault {
		mode = Open
	}
	l := &Live{
		TLS:      s.TLS,
		Partners: s.Partners,
		services: map[Name]*Service{asset.DefaultService: {Name: asset.DefaultService, Access: Access{mode}}},
		hosts:    map[Host]*Service{},
	}
	for _, service := range s.Services {
		service.Access.Mode = cmp.Or(service.Access.Mode, mode)
		l.services[service.Name] = &service
		for _, host := range service.Hosts {
			l.hosts[host] = &service
		}
	}
	l.addRegions(s.Regions)
	l.fallback = l.services[asset.DefaultService]
	for _, zone := range s.Zones {
		l.zones.Insert(zone.Network.Prefix, zone)
	}
	return l
}

// Service returns the service of that name.
func (l *Live) Service(name string) (*Service, error) {
	if s, ok := l.services[Name(name)]; ok {
		return s, nil
	}
	return nil, fault.New(fault.UnknownService, "no delivery service %q; add it with spancast apply", name)
}

// QoS returns a service's settings, or the defaults for one that is not known.
func (l *Live) QoS(service string) QoS {
	if s, ok := l.services[Name(service)]; ok {
		return s.QoS
	}
	return QoS{}
}

// ServiceAt returns the service that owns a host name, or else the default service.
func (l *Live) ServiceAt(host string) *Service { return cmp.Or(l.hosts[foldHost(host)], l.fallback) }

// Zone returns the zone with the longest prefix that holds viewer.
func (l *Live) Zone(viewer netip.Addr) (Zone, bool) {
	return l.zones.Lookup(viewer.Unmap().WithZone(""))
}
