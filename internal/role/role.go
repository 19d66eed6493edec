// Package role names the CDN's functions as commands, certificates and logs spell them.
package role

import (
	"strings"

	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

// Role is one function of the CDN.
type Role = commonv1.Role

// The roles.
const (
	CDNCF   = commonv1.Role_ROLE_CDNCF
	CCF     = commonv1.Role_ROLE_CCF
	CDF     = commonv1.Role_ROLE_CDF
	ALF     = commonv1.Role_ROLE_ALF
	COF     = commonv1.Role_ROLE_COF
	IPTV    = commonv1.Role_ROLE_IPTV
	Manager = commonv1.Role_ROLE_MANAGER
	Etcd    = commonv1.Role_ROLE_ETCD
)

const prefix = "ROLE_"

// All returns every role.
func All() []Role { return []Role{CDNCF, CCF, CDF, ALF, COF, IPTV, Manager, Etcd} }

// Name returns r as its subcommand spells it, such as "cdf".
func Name(r Role) string { return strings.ToLower(strings.TrimPrefix(r.String(), prefix)) }

// Parse undoes Name. An unknown name gives ROLE_UNSPECIFIED, which may call nothing.
func Parse(name string) Role { return Role(commonv1.Role_value[prefix+strings.ToUpper(name)]) }
