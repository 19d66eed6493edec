package content

import (
	"slices"
	"strings"
	"sync"

	"google.golang.org/protobuf/proto"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/placement"
	"github.com/spancast/spancast/internal/report"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	"github.com/spancast/spancast/services/cdf/internal/store"
)

// copies keeps this CDF's facts about its copies.
type copies struct {
	self  *commonv1.NodeRef
	facts *report.Table
	mu    sync.Mutex
}

// edit changes the fact about one version. A copy that is not reported is left so, unless add is set.
func (c *copies) edit(key asset.Key, version string, add bool, change func(*commonv1.Copy)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	held := &commonv1.Copy{Cdf: c.self, Asset: key.Proto(), Version: version}
	if known := c.facts.CopiesOf(held.GetAsset(), version); len(known) > 0 {
		held = proto.CloneOf(known[0])
	} else if !add {
		return
	}
	change(held)
	c.facts.Set(report.OfCopy(held))
}

func (c *copies) withdraw(key asset.Key, version string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.facts.Withdraw(report.OfCopy(&commonv1.Copy{Cdf: c.self, Asset: key.Proto(), Version: version}))
}

func (c *copies) of(key asset.Key, version string) *commonv1.Copy {
	return placement.On(c.facts.CopiesOf(key.Proto(), version), c.self.GetId())
}

// stored follows the store. Only the main rendition's file stands for a copy, but damage to any file
// leaves a deployed copy less than intact.
func (c *copies) stored(name store.Name, holding store.Holding) {
	key := keyOf(name.Group)
	version, file, _ := strings.Cut(name.Item, "/")
	main, held := file == asset.MainRendition+"/"+mediaPart, c.of(key, version)
	switch {
	case main && holding == store.None && held.GetDeployment() == 0:
		c.withdraw(key, version)
	case main:
		c.edit(key, version, true, func(held *commonv1.Copy) {
			held.Complete = holding == store.All
			held.Intact = held.GetIntact() && held.GetComplete()
		})
	case holding != store.All && held.GetIntact() && (strings.HasSuffix(file, "/"+mediaPart) || strings.HasSuffix(file, "/"+indexPart)):
		c.edit(key, version, false, func(held *commonv1.Copy) { held.Intact = false })
	}
}

func keyOf(group string) asset.Key {
	service, id, _ := strings.Cut(group, "/")
	return asset.Key{Service: service, ID: id}
}

// Cached returns this CDF's copies of a service's assets, but for those that are deployed.
func (l *Library) Cached(service string) []*commonv1.Copy {
	return slices.DeleteFunc(l.copies.facts.CopiesIn(service), func(c *commonv1.Copy) bool { return c.GetDeployment() != 0 })
}

// InUse reports whether any version of an asset is being delivered or transferred.
func (l *Library) InUse(key asset.Key) bool { return l.store.Of(key.String()).InUse(key.String()) }
