package datadir

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"time"
)

const (
	// maxReplicas bounds the search for a free folder.
	maxReplicas = 1000
	// hostFile names the machine or container that had the folder last, and stoppedFile is there
	// from a clean stop to the next start.
	hostFile, stoppedFile = "HOST", "STOPPED"
)

// Place says where a role keeps its data.
type Place struct {
	Path string
	// Shared says that replicas share Path, and that each takes a numbered folder in it.
	Shared bool
}

// Open opens the role's own folder. Of shared ones that nobody is using, a replica takes the one that its
// host had, or else the one that was in use last, since that is the most up to date.
func (p Place) Open(kind string, version int) (*Dir, error) {
	if !p.Shared || p.Path == "" {
		return Open(p.Path, kind, version)
	}
	host, _ := os.Hostname()
	for _, path := range p.candidates(host) {
		d, err := Open(path, kind, version)
		if errors.Is(err, errInUse) {
			continue
		} else if err != nil {
			return nil, err
		}
		d.shared = true
		_ = os.Remove(filepath.Join(path, stoppedFile))
		if err := WriteFile(filepath.Join(path, hostFile), []byte(host), 0o600); err != nil {
			return nil, errors.Join(err, d.Close())
		}
		return d, nil
	}
	return nil, fmt.Errorf("%d replicas are running in %s, which is the limit", maxReplicas, p.Path)
}

func (p Place) candidates(host string) []string {
	type folder struct {
		path    string
		own     bool
		lastUse time.Time
	}
	folders, now := make([]folder, maxReplicas), time.Now()
	for i := range folders {
		f := &folders[i]
		f.path = filepath.Join(p.Path, strconv.Itoa(i+1))
		if last, err := os.ReadFile(filepath.Join(f.path, hostFile)); err == nil {
			f.own, f.lastUse = string(last) == host, now
			if stopped, err := os.Stat(filepath.Join(f.path, stoppedFile)); err == nil {
				f.lastUse = stopped.ModTime()
			}
		}
	}
	slices.SortStableFunc(folders, func(a, b folder) int {
		switch {
		case a.own && !b.own:
			return -1
		case b.own && !a.own:
			return 1
		}
		return b.lastUse.Compare(a.lastUse)
	})
	paths := make([]string, len(folders))
	for i, f := range folders {
		paths[i] = f.path
	}
	return paths
}
