package etcdkv

import (
	"context"
	"errors"
	"slices"

	"go.etcd.io/etcd/api/v3/authpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/spancast/spancast/internal/role"
)

// grants returns the prefixes that a role may use, and how. CCFs and CDFs stand at the edge, and
// write next to nothing. Only the manager writes the configuration.
func grants(r role.Role) map[string]authpb.Permission_Type {
	const read, write = authpb.Permission_READ, authpb.Permission_READWRITE
	own := Members + role.Name(r) + "/"
	switch r {
	case role.CDF:
		return map[string]authpb.Permission_Type{State: read, own: write}
	case role.CCF:
		return map[string]authpb.Permission_Type{State: read, own: write, SessionKey: write}
	case role.COF:
		return map[string]authpb.Permission_Type{State: read, own: write, Locks: write}
	case role.IPTV:
		return map[string]authpb.Permission_Type{State: read, own: write, SIPProgress: write}
	case role.CDNCF:
		return map[string]authpb.Permission_Type{root: read, own: write, jobs: write}
	case role.ALF:
		return map[string]authpb.Permission_Type{root: read, own: write, jobs: write, Catalogue: write, Leaving: write, ChangeHead: write, Changes: write}
	default:
		return map[string]authpb.Permission_Type{root: write}
	}
}

// Restrict turns etcd's access control on, with a user for each role, whom etcd knows by the common name
// of its certificate. The etcd role is the administrator. It changes only what is not yet so, and
// several members may run it at once.
func Restrict(ctx context.Context, etcd clientv3.Auth) error {
	const administrator = "root"
	users := map[string]string{administrator: administrator, role.Name(role.Etcd): administrator}
	err := addRole(ctx, etcd, administrator, nil)
	for _, r := range role.All() {
		if name := role.Name(r); r != role.Etcd && err == nil {
			users[name], err = name, addRole(ctx, etcd, name, grants(r))
		}
	}
	for user, its := range users {
		if err == nil {
			err = addUser(ctx, etcd, user, its)
		}
	}
	if err == nil {
		_, err = etcd.AuthEnable(ctx)
	}
	if err != nil {
		return Failed("set up access control", err)
	}
	return nil
}

func addRole(ctx context.Context, etcd clientv3.Auth, name string, prefixes map[string]authpb.Permission_Type) error {
	var granted []*authpb.Permission
	found, err := etcd.RoleGet(ctx, name)
	if err == nil {
		granted = found.Perm
	} else if errors.Is(err, rpctypes.ErrRoleNotFound) {
		_, err = etcd.RoleAdd(ctx, name)
	}
	if err != nil && !errors.Is(err, rpctypes.ErrRoleAlreadyExist) {
		return err
	}
	for prefix, how := range prefixes {
		if slices.ContainsFunc(granted, func(p *authpb.Permission) bool { return string(p.GetKey()) == prefix && p.GetPermType() == how }) {
			continue
		}
		if _, err := etcd.RoleGrantPermission(ctx, name, prefix, clientv3.GetPrefixRangeEnd(prefix), clientv3.PermissionType(how)); err != nil {
			return err
		}
	}
	return nil
}

func addUser(ctx context.Context, etcd clientv3.Auth, name, its string) error {
	found, err := etcd.UserGet(ctx, name)
	if err == nil && slices.Contains(found.Roles, its) {
		return nil
	}
	if errors.Is(err, rpctypes.ErrUserNotFound) {
		_, err = etcd.UserAddWithOptions(ctx, name, "", &clientv3.UserAddOptions{NoPassword: true})
	}
	if err == nil || errors.Is(err, rpctypes.ErrUserAlreadyExist) {
		_, err = etcd.UserGrantRole(ctx, name, its)
	}
	return err
}
