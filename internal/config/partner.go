package config

import (
	"fmt"
	"net"
	"slices"
	"strconv"
)

const maxPartners = 64

// Partner is another CDN, with its own etcd and certificates (annex D). A service has the same
// name on both sides.
type Partner struct {
	Name Name `json:"name" yaml:"name"`
	// CAFile has the CA of its roles' certificates. Each node reads it from its own disk.
	CAFile Path      `json:"ca_file"         yaml:"ca_file"`
	CDNCF  []Address `json:"cdncf,omitempty" yaml:"cdncf,omitempty,flow"`
	ALF    []Address `json:"alf,omitempty"   yaml:"alf,omitempty,flow"`
	// Share is what it may have of this CDN, and Use what this CDN asks of it.
	Share Sharing `json:"share,omitzero" yaml:"share,omitempty,flow"`
	Use   Sharing `json:"use,omitzero"   yaml:"use,omitempty,flow"`
}

// Sharing lists services by what passes between two CDNs.
type Sharing struct {
	// Sessions are opened in the other CDN, over Yq.
	Sessions []Name `json:"sessions,omitempty" yaml:"sessions,omitempty"`
	// Content is found over Qq', and goes to CDFs over Cf and Cf'.
	Content []Name `json:"content,omitempty" yaml:"content,omitempty"`
	// Masters is Content, and the master copy too goes to a COF, over Cf''.
	Masters []Name `json:"masters,omitempty" yaml:"masters,omitempty"`
}

// HasSessions reports whether a service's sessions pass.
func (s Sharing) HasSessions(service string) bool { return slices.Contains(s.Sessions, Name(service)) }

// HasContent reports whether a service's bytes pass.
func (s Sharing) HasContent(service string) bool {
	return slices.Contains(s.Content, Name(service)) || s.HasMasters(service)
}

// HasMasters reports whether a service's master copies pass.
func (s Sharing) HasMasters(service string) bool { return slices.Contains(s.Masters, Name(service)) }

// Address is HOST:PORT.
type Address string

// UnmarshalText wants a port.
func (a *Address) UnmarshalText(text []byte) error {
	host, port, _ := net.SplitHostPort(string(text))
	number, err := strconv.ParseUint(port, 10, 16)
	if err != nil || number == 0 || net.ParseIP(host) == nil && new(Host).UnmarshalText([]byte(host)) != nil {
		return fmt.Errorf("%.80q is no address; write it like cdn.example.com:7301, without a scheme", text)
	}
	*a = Address(text)
	return nil
}

func (d *decoder) checkPartners(partners []Partner) {
	if len(partners) > maxPartners {
		d.refuse("partners", "there are %d, and the limit is %d", len(partners), maxPartners)
	}
	names, cas := map[Name]string{}, map[Path]string{}
	for i, p := range partners {
		switch place := fmt.Sprintf("partners[%d]", i); {
		case p.Name == "" || p.CAFile == "":
			d.refuse(place, "a partner needs a name and a ca_file")
		case len(p.Use.Sessions) > 0 && len(p.CDNCF) == 0:
			d.refuse(place, "use.sessions needs the partner's cdncf addresses")
		case len(p.Use.Content)+len(p.Use.Masters) > 0 && len(p.ALF) == 0:
			d.refuse(place, "use.content and use.masters need the partner's alf addresses")
		default:
			unique(d, names, p.Name, place+".name")
			unique(d, cas, p.CAFile, place+".ca_file")
		}
	}
}

// Partner returns the partner of that name, or nil.
func (l *Live) Partner(name string) *Partner {
	if i := slices.IndexFunc(l.Partners, func(p Partner) bool { return string(p.Name) == name }); i >= 0 {
		return &l.Partners[i]
	}
	return nil
}
