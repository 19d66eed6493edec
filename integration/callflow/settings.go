package callflow

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/fault"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	managev1 "github.com/spancast/spancast/pkg/api/manage/v1"
)

// maxZones is how many of a CDN's clusters procedures can use.
const maxZones = 16

// Service is a delivery service. The zero Service is the default one.
type Service struct {
	// Host is what viewers without a session must send as their Host.
	Name, Host string
}

// zoneOf returns the network of cluster n, in the range kept for tests (RFC 2544).
func zoneOf(n int) netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom4([4]byte{198, 19, byte(200 + n), 0}), 24)
}

// edit changes the stored services and zones, and leaves the other sections alone.
func (s *site) edit(ctx context.Context, change func(*config.Document)) error {
	s.editing.Lock()
	defer s.editing.Unlock()
	stored, err := s.Manage.GetConfig(ctx, &managev1.GetConfigRequest{})
	if err != nil {
		return err
	}
	old, err := config.Parse("the stored configuration", stored.GetDocument())
	if err != nil {
		return err
	}
	doc := &config.Document{Services: old.Services, Zones: old.Zones}
	change(doc)
	text, err := doc.YAML()
	if err != nil {
		return err
	}
	applied, err := s.Manage.ApplyConfig(ctx, &managev1.ApplyConfigRequest{Document: text})
	// Asking for the status waits for the nodes again, which a busy machine may need.
	if len(applied.GetUnconfirmedNodes()) > 0 {
		_, err = s.members(ctx)
	}
	return err
}

func (s *site) addZones(t *testing.T) error {
	var zones []config.Zone
	for i, cluster := range s.clusters {
		zones = append(zones, config.Zone{Network: config.Network{Prefix: zoneOf(i + 1)}, Cluster: config.Name(cluster)})
	}
	// A run that was killed has left its zones, and this one takes them over.
	remove := func(doc *config.Document) {
		doc.Zones = slices.DeleteFunc(doc.Zones, func(z config.Zone) bool { return slices.Contains(zones, z) })
	}
	s.undoAtEnd(t, "a zone", func(ctx context.Context) error { return s.edit(ctx, remove) })
	return s.edit(t.Context(), func(doc *config.Document) {
		remove(doc)
		doc.Zones = append(doc.Zones, zones...)
	})
}

// addService stores a service until t ends. settings are the members of a YAML mapping on one line.
func (s *site) addService(t *testing.T, settings string) (Service, error) {
	name := newName("service")
	service := Service{Name: name, Host: name + ".test"}
	parsed, err := config.Parse("the settings", fmt.Sprintf("services: [{name: %s, hosts: [%s], %s}]", name, service.Host, settings))
	if err != nil {
		return service, err
	}
	added := parsed.Services[0]
	if added.Access.Mode == "" {
		added.Access.Mode = config.Open
	}
	s.undoAtEnd(t, "the service "+name, func(ctx context.Context) error { return s.removeService(ctx, name) })
	return service, s.edit(t.Context(), func(doc *config.Document) { doc.Services = append(doc.Services, added) })
}

func (s *site) removeService(ctx context.Context, name string) error {
	listed, err := s.Manage.ListAssets(ctx, &managev1.ListAssetsRequest{Service: name})
	if err != nil && fault.Of(err) != fault.UnknownService {
		return err
	}
	for _, a := range listed.GetAssets() {
		if err := s.remove(ctx, a.GetKey()); err != nil {
			return err
		}
	}
	return s.edit(ctx, func(doc *config.Document) {
		doc.Services = slices.DeleteFunc(doc.Services, func(s config.Service) bool { return string(s.Name) == name })
	})
}

func (s *site) remove(ctx context.Context, key *commonv1.AssetKey) error {
	_, err := s.Manage.RemoveAsset(ctx, &managev1.RemoveAssetRequest{Service: key.GetService(), Id: key.GetId()})
	if fault.Of(err) == fault.UnknownAsset {
		return nil
	}
	return err
}
