package cdf

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/spancast/spancast/internal/datadir"
	"github.com/spancast/spancast/internal/node"
	"github.com/spancast/spancast/services/cdf/internal/store"
)

// Disk is a folder for the store, on a disk of its own.
type Disk struct {
	Path string
	// Size is 0 for that of Config.StoreSize.
	Size int64
}

// checkDisks refuses folders that overlap, since their sizes would count one disk twice.
func checkDisks(cfg Config) error {
	within := func(inner, outer string) bool {
		inner, _ = filepath.Abs(inner)
		outer, _ = filepath.Abs(outer)
		rest, err := filepath.Rel(outer, inner)
		return err == nil && filepath.IsLocal(rest)
	}
	for i, disk := range cfg.Disks {
		if cfg.Data.Path != "" && within(cfg.Data.Path, disk.Path) {
			return fmt.Errorf("--disks: %s holds the data folder; name a folder of its own", disk.Path)
		}
		for _, other := range cfg.Disks[:i] {
			if within(disk.Path, other.Path) || within(other.Path, disk.Path) {
				return fmt.Errorf("--disks: %s and %s overlap; name one folder on each disk", other.Path, disk.Path)
			}
		}
	}
	return nil
}

// disksOf claims the store's folders. One that cannot be had is left out, and shown in the status.
func disksOf(n *node.Node, cfg Config, data *datadir.Dir) store.DisksConfig {
	all := store.DisksConfig{ScrubEvery: cfg.ScrubEvery, Log: n.Log}
	if len(cfg.Disks) == 0 {
		all.Disks = []store.Disk{{Dir: filepath.Join(data.Path, "store"), MaxBytes: cfg.StoreSize}}
	}
	for _, disk := range cfg.Disks {
		dir, err := datadir.Place{Path: disk.Path, Shared: cfg.Data.Shared}.Open("cdf-disk", store.Format)
		if err != nil {
			all.Disks = append(all.Disks, store.Disk{Dir: disk.Path, Err: errors.New(strings.ReplaceAll(err.Error(), "with --data", "with --disks"))})
			continue
		}
		n.OnClose(func() error {
			_ = dir.Close() // the disk may have failed
			return nil
		})
		all.Disks = append(all.Disks, store.Disk{Dir: filepath.Join(dir.Path, "store"), MaxBytes: cmp.Or(disk.Size, cfg.StoreSize)})
	}
	return all
}
