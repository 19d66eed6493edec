package masters

import (
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/datadir"
)

// Doubt marks a master copy that the catalogue may not list. Only such copies are ever deleted,
// so an empty or restored etcd costs no master.
type Doubt struct {
	Service string `json:"service"`
	ID      string `json:"id"`
	Version string `json:"version"`
	// Due is when to ask the ALF.
	Due time.Time `json:"due"`
}

// Master returns the copy that is in doubt.
func (d Doubt) Master() Version { return Version{asset.Key{Service: d.Service, ID: d.ID}, d.Version} }

func (s *Shelf) doubtPath(v Version) string {
	return filepath.Join(s.doubts, hex.EncodeToString(hashOf(v.Key))+"-"+v.Version)
}

// Doubt marks v durably, in place of any earlier mark.
func (s *Shelf) Doubt(v Version, due time.Time) error {
	text, err := json.Marshal(Doubt{v.Key.Service, v.Key.ID, v.Version, due})
	if err != nil {
		return err
	}
	return datadir.WriteFile(s.doubtPath(v), text, 0o600)
}

// Settle removes v's mark, if it has one.
func (s *Shelf) Settle(v Version) error {
	if err := os.Remove(s.doubtPath(v)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// DoubtOf returns v's mark.
func (s *Shelf) DoubtOf(v Version) (Doubt, bool) {
	d, err := readDoubt(s.doubtPath(v))
	return d, err == nil
}

// Doubts returns the marks that can be read, and an error for the rest.
func (s *Shelf) Doubts() (doubts []Doubt, err error) {
	entries, err := os.ReadDir(s.doubts)
	for _, entry := range entries {
		if strings.HasPrefix(entry.Name(), ".") { // a mark that is being written
			continue
		}
		switch d, failed := readDoubt(filepath.Join(s.doubts, entry.Name())); {
		case failed == nil:
			doubts = append(doubts, d)
		case !errors.Is(failed, fs.ErrNotExist):
			err = errors.Join(err, fmt.Errorf("read %s: %w", entry.Name(), failed))
		}
	}
	return doubts, err
}

func readDoubt(path string) (d Doubt, err error) {
	text, err := os.ReadFile(path)
	if err == nil {
		err = json.Unmarshal(text, &d)
	}
	return d, err
}
