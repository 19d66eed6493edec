package manager

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/etcdkv"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/role"
	managev1 "github.com/spancast/spancast/pkg/api/manage/v1"
)

const (
	// maxRemovals keeps a transaction within etcd's default of 128 conditions.
	maxRemovals = 100
	maxWarnings = 20
)

func (s *server) ApplyConfig(ctx context.Context, r *managev1.ApplyConfigRequest) (*managev1.ApplyConfigResponse, error) {
	doc, err := config.Parse(cmp.Or(r.GetFileName(), "document"), r.GetDocument())
	if err != nil {
		return nil, err
	}
	stored, revision, err := s.update(ctx, r.GetDryRun(), func(old config.Stored) config.Stored { return old.With(doc) })
	if err != nil {
		return nil, err
	}
	answer := &managev1.ApplyConfigResponse{Services: int32(len(stored.Services)), Zones: int32(len(stored.Zones)), Warnings: s.warnings(stored)}
	if !r.GetDryRun() {
		s.node.Log.Info("stored a configuration", "revision", revision, "services", len(stored.Services), "zones", len(stored.Zones))
		answer.UnconfirmedNodes = s.confirm(ctx, revision)
	}
	return answer, nil
}

func (s *server) GetConfig(ctx context.Context, _ *managev1.GetConfigRequest) (*managev1.GetConfigResponse, error) {
	stored, _, err := s.load(ctx)
	if err != nil {
		return nil, err
	}
	text, err := stored.YAML()
	return &managev1.GetConfigResponse{Document: text}, err
}

func (s *server) storeDefaultAccess(ctx context.Context, open bool) error {
	if stored, _, err := s.load(ctx); err != nil || stored.OpenByDefault == open {
		return err
	}
	_, _, err := s.update(ctx, false, func(old config.Stored) config.Stored {
		old.OpenByDefault = open
		return old
	})
	return err
}

func (s *server) load(ctx context.Context) (stored config.Stored, revision int64, err error) {
	answer, err := s.get(ctx, etcdkv.ConfigKey)
	if err != nil || len(answer.Kvs) == 0 {
		return stored, 0, err
	}
	stored, err = config.Decode(answer.Kvs[0].Value)
	return stored, answer.Kvs[0].ModRevision, err
}

func (s *server) get(ctx context.Context, key string, options ...clientv3.OpOption) (*clientv3.GetResponse, error) {
	ctx, cancel := context.WithTimeout(ctx, etcdkv.Timeout)
	defer cancel()
	answer, err := s.node.Etcd.Get(ctx, key, options...)
	if err != nil {
		return nil, etcdkv.Failed("read the configuration", err)
	}
	return answer, nil
}

// update stores what change makes of the configuration, and starts again if another writer or an
// ingest came between.
func (s *server) update(ctx context.Context, dryRun bool, change func(config.Stored) config.Stored) (config.Stored, int64, error) {
	for {
		old, revision, err := s.load(ctx)
		if err != nil {
			return old, 0, err
		}
		next := change(old)
		conditions, err := s.guardRemovals(ctx, old, next)
		if err != nil {
			return old, 0, err
		}
		value, err := next.Encode()
		if err != nil || dryRun {
			return next, 0, err
		}
		writing, cancel := context.WithTimeout(ctx, etcdkv.Timeout)
		result, err := s.node.Etcd.Txn(writing).
			If(append(conditions, clientv3.Compare(clientv3.ModRevision(etcdkv.ConfigKey), "=", revision))...).
			Then(clientv3.OpPut(etcdkv.ConfigKey, string(value))).Commit()
		cancel()
		if err != nil {
			return old, 0, etcdkv.Failed("store the configuration", err)
		}
		if result.Succeeded {
			return next, result.Header.Revision, nil
		}
	}
}

// guardRemovals refuses to drop a service that has assets or would open by that, and returns the conditions that hold
// while the dropped ones have none.
func (s *server) guardRemovals(ctx context.Context, old, next config.Stored) (conditions []clientv3.Cmp, err error) {
	kept := config.Compile(config.Stored{Document: config.Document{Services: next.Services}})
	for _, service := range old.Services {
		listed := func(s config.Service) bool { return s.Name == service.Name }
		if service.Name == asset.DefaultService && service.Access.Mode == config.Sessions && next.OpenByDefault && !slices.ContainsFunc(next.Services, listed) {
			return nil, fault.New(fault.InUse, "the file leaves out the service %q, which would open it to anyone; list it with its access mode", service.Name)
		}
		if _, err := kept.Service(string(service.Name)); err == nil {
			continue
		}
		if len(conditions) == maxRemovals {
			return nil, fault.New(fault.BadField, "the file removes more than %d services; remove them in several steps", maxRemovals)
		}
		prefix := etcdkv.Catalogue + string(service.Name) + "/"
		assets, err := s.get(ctx, prefix, clientv3.WithPrefix(), clientv3.WithCountOnly())
		if err != nil {
			return nil, err
		}
		if assets.Count > 0 {
			return nil, fault.New(fault.InUse, "the file leaves out the service %q, which still has assets (%d); list it, or remove them first", service.Name, assets.Count)
		}
		conditions = append(conditions, clientv3.Compare(clientv3.CreateRevision(prefix), "=", 0).WithPrefix())
	}
	return conditions, nil
}

func (s *server) warnings(stored config.Stored) (warnings []string) {
	named := map[config.Name]bool{}
	for _, zone := range stored.Zones {
		named[zone.Cluster] = true
	}
	for _, service := range stored.Services {
		for _, cluster := range slices.Concat(service.Clusters, service.Placement.Deploy.Clusters, []config.Name{service.Placement.CentreCache}) {
			named[cluster] = true
		}
	}
	for _, region := range stored.Regions {
		for _, cluster := range region.Clusters {
			named[cluster] = true
		}
	}
	delete(named, "")
	for _, m := range s.node.View.Now().Members(membership.Selector{Role: role.CDF}) {
		delete(named, config.Name(m.GetCluster()))
	}
	for _, cluster := range slices.Sorted(maps.Keys(named))[:min(len(named), maxWarnings)] {
		warnings = append(warnings, fmt.Sprintf("no CDF is running in the cluster %q", cluster))
	}
	live := config.Compile(stored)
	for _, p := range stored.Partners {
		for _, service := range slices.Concat(p.Share.Sessions, p.Share.Content, p.Share.Masters, p.Use.Sessions, p.Use.Content, p.Use.Masters) {
			if _, err := live.Service(string(service)); err != nil && len(warnings) < maxWarnings {
				warnings = append(warnings, fmt.Sprintf("the partner %s names the service %q, which is not configured", p.Name, service))
			}
		}
	}
	return warnings
}
