// Package config is the operator's configuration: how it is read, checked, stored and looked up.
package config

import (
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"
)

// Limits, each far above real use.
const (
	// MaxDocument is the size of the largest file.
	MaxDocument     = 8 << 20
	maxServices     = 10_000
	maxZones        = 100_000
	maxCertificates = 1000
	maxHostName     = 253
	maxPath         = 4096
)

// Document is a configuration file. A nil section is one that the file leaves as it is.
type Document struct {
	Services []Service `json:"services" yaml:"services"`
	Zones    []Zone    `json:"zones"    yaml:"zones"`
	Regions  []Region  `json:"regions,omitempty" yaml:"regions,omitempty"`
	Partners []Partner `json:"partners,omitempty" yaml:"partners,omitempty"`
	TLS      TLS       `json:"tls,omitzero" yaml:"tls,omitempty"`
}

// TLS is what nodes show to viewers.
type TLS struct {
	Certificates []Certificate `json:"certificates" yaml:"certificates"`
}

// Certificate names PEM files, which each node reads from its own disk.
type Certificate struct {
	CertFile Path `json:"cert_file" yaml:"cert_file"`
	KeyFile  Path `json:"key_file"  yaml:"key_file"`
}

// Path is the name of a file.
type Path string

// UnmarshalText refuses what is more likely to be the file's content.
func (p *Path) UnmarshalText(text []byte) error {
	if *p = Path(text); len(text) > maxPath || strings.ContainsAny(string(text), "\x00\r\n") || strings.HasPrefix(string(text), "-----") {
		return errors.New("this must be the name of a file, not its content")
	}
	return nil
}

// Service is a delivery service: the unit of tenancy and settings.
type Service struct {
	Name Name `json:"name" yaml:"name"`
	// Hosts are the names under which viewers ask for it.
	Hosts []Host `json:"hosts,omitempty" yaml:"hosts,omitempty,flow"`
	// Clusters may deliver it. Empty means all.
	Clusters  []Name    `json:"clusters,omitempty" yaml:"clusters,omitempty,flow"`
	Access    Access    `json:"access,omitzero"    yaml:"access,omitempty,flow"`
	QoS       QoS       `json:"qos,omitzero"       yaml:"qos,omitempty,flow"`
	Download  Download  `json:"download,omitzero" yaml:"download,omitempty,flow"`
	Upload    Upload    `json:"upload,omitzero" yaml:"upload,omitempty,flow"`
	Placement Placement `json:"placement,omitzero" yaml:"placement,omitempty"`
}

// Uses reports whether cluster may deliver the service.
func (s *Service) Uses(cluster string) bool {
	return len(s.Clusters) == 0 || slices.Contains(s.Clusters, Name(cluster))
}

// Access says who may watch.
type Access struct {
	Mode AccessMode `json:"mode,omitempty" yaml:"mode,omitempty"`
}

// Zone is a coverage zone: viewers in a network belong to a cluster.
type Zone struct {
	Network Network `json:"network" yaml:"network"`
	Cluster Name    `json:"cluster" yaml:"cluster"`
}

// AccessMode is empty where a service leaves the choice to the manager's --open-by-default.
type AccessMode string

// The access modes.
const (
	// Open lets anyone ask for /vod/ID.
	Open AccessMode = "open"
	// Sessions admits only the URLs that Cu and Ct give out.
	Sessions AccessMode = "sessions"
)

// UnmarshalText accepts any letter case.
func (m *AccessMode) UnmarshalText(text []byte) error {
	return oneOf(m, string(text), "access mode", Open, Sessions)
}

// Name is the name of a service or a cluster, in lower case.
type Name string

var namePattern = regexp.MustCompile(`^[a-z0-9][a-z0-9-]{0,62}$`)

// UnmarshalText accepts any letter case.
func (n *Name) UnmarshalText(text []byte) error {
	if *n = Name(strings.ToLower(string(text))); !namePattern.MatchString(string(*n)) {
		return fmt.Errorf("%.80q is no name; use 1 to 63 letters, digits and hyphens, starting with a letter or a digit", text)
	}
	return nil
}

// Host is a host name in lower case, without a final dot.
type Host string

var hostPattern = regexp.MustCompile(`^[a-z0-9_-]{1,63}(\.[a-z0-9_-]{1,63})*$`)

// UnmarshalText accepts any letter case, and a final dot.
func (h *Host) UnmarshalText(text []byte) error {
	if *h = foldHost(string(text)); len(*h) > maxHostName || !hostPattern.MatchString(string(*h)) {
		return fmt.Errorf("%.80q is no host name; write it like video.example.com, in ASCII, without a scheme, port, path or wildcard", text)
	}
	return nil
}

func foldHost(name string) Host { return Host(strings.ToLower(strings.TrimSuffix(name, "."))) }

// Network is an address prefix. An IPv4 network is never in its IPv6 form.
type Network struct{ netip.Prefix }

// UnmarshalText accepts CIDR notation, or one address.
func (n *Network) UnmarshalText(text []byte) error {
	prefix, err := netip.ParsePrefix(string(text))
	if addr, single := netip.ParseAddr(string(text)); single == nil && addr.Zone() == "" {
		prefix, err = netip.PrefixFrom(addr, addr.BitLen()), nil
	}
	if err != nil {
		return fmt.Errorf("%.60q is no network; write it like 192.0.2.0/24 or 2001:db8::/32", text)
	}
	if prefix != prefix.Masked() {
		return fmt.Errorf("%s has bits set beyond its prefix; did you mean %s?", prefix, prefix.Masked())
	}
	if addr := prefix.Addr(); addr.Is4In6() {
		prefix = netip.PrefixFrom(addr.Unmap(), prefix.Bits()-96)
	}
	n.Prefix = prefix
	return nil
}
