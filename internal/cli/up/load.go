package up

import (
	"bytes"
	"context"
	_ "embed"
	"fmt"
	"io"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/cli/admin"
	"github.com/spancast/spancast/internal/config"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	managev1 "github.com/spancast/spancast/pkg/api/manage/v1"
)

const demoID = "demo"

// demo is ten seconds of ffmpeg's smptehdbars with a title and a clock, and of its sine with a beep,
// as H.264 and AAC.
//
//go:embed demo.mp4
var demo []byte

// load is what up puts into the CDN before it reports ready.
type load struct {
	config *managev1.ApplyConfigRequest
	demo   bool
	files  []string
	ids    []string
}

// readLoad finds the mistakes that need no CDN to find.
func (o *options) readLoad() (l load, err error) {
	l = load{demo: o.demo, files: o.files}
	if o.config != "" {
		if l.config, err = admin.ReadConfig(o.config); err != nil {
			return l, err
		}
	}
	taken := map[string]bool{demoID: o.demo}
	for _, file := range o.files {
		if err := admin.CheckSource(file); err != nil {
			return l, err
		}
		id := admin.SuggestID(file)
		for n := 2; taken[id]; n++ {
			id = fmt.Sprintf("%s-%d", admin.SuggestID(file), n)
		}
		taken[id], l.ids = true, append(l.ids, id)
	}
	return l, nil
}

// regions returns those of the configuration file, which has been checked.
func (l load) regions() []config.Region {
	if doc, err := config.Parse("", l.config.GetDocument()); err == nil {
		return doc.Regions
	}
	return nil
}

func (l load) into(ctx context.Context, manager managev1.ManageServiceClient, stderr io.Writer) (assets []*commonv1.Asset, err error) {
	if l.config != nil {
		applied, err := manager.ApplyConfig(ctx, l.config)
		if err != nil {
			return nil, err
		}
		admin.Warn(stderr, applied.GetWarnings(), applied.GetUnconfirmedNodes())
	}
	ingest := func(id string, source *admin.Source) error {
		defer source.Close()
		done, err := source.Ingest(ctx, manager, asset.NewKey("", id), admin.Terminal(stderr))
		assets = append(assets, done.GetAsset())
		return err
	}
	if l.demo {
		if err := ingest(demoID, &admin.Source{ReadCloser: io.NopCloser(bytes.NewReader(demo)), Name: "demo.mp4", Size: int64(len(demo))}); err != nil {
			return nil, err
		}
	}
	for i, file := range l.files {
		source, err := admin.OpenSource(ctx, file)
		if err == nil {
			err = ingest(l.ids[i], source)
		}
		if err != nil {
			return nil, err
		}
	}
	return assets, nil
}
