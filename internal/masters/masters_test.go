package masters

import (
	"bytes"
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/testtool"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

var film = asset.NewKey("", "film")

func open(t *testing.T, dir string) *Shelf {
	t.Helper()
	s, err := Open(dir)
	testtool.Must(t, err)
	return s
}

func place(t *testing.T, s *Shelf, data []byte, pieceSize int) Version {
	t.Helper()
	u, err := s.Begin()
	testtool.Must(t, err)
	for piece := range slices.Chunk(data, pieceSize) {
		_, err := u.Write(piece)
		testtool.Must(t, err)
	}
	version, _, err := u.Finish(t.Context(), "film.bin")
	testtool.Must(t, err)
	testtool.Must(t, u.Place(t.Context(), &commonv1.Asset{Key: film.Proto(), Version: version}))
	testtool.Must(t, u.Discard())
	return Version{film, version}
}

func read(s *Shelf, v Version) (all []byte, err error) {
	f, err := s.OpenFile(context.Background(), v, asset.MainRendition, Media)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	for n := range asset.Slices(f.Size) {
		data, _, err := f.Slice(n)
		if err != nil {
			return nil, err
		}
		all = append(all, data...)
	}
	return all, nil
}

func wantBytes(t *testing.T, s *Shelf, v Version, want []byte) {
	t.Helper()
	if got, err := read(s, v); err != nil || !bytes.Equal(got, want) {
		t.Errorf("read %d of %d bytes: %v", len(got), len(want), err)
	}
}

func TestTheVersionDependsOnTheBytesAndNotOnHowTheyCame(t *testing.T) {
	s, data := open(t, t.TempDir()), bytes.Repeat([]byte("0123456"), asset.SliceSize)
	sizes := []int{1, asset.SliceSize - 1, asset.SliceSize, 2*asset.SliceSize + 1}
	for _, size := range sizes {
		for _, pieceSize := range []int{1000, asset.SliceSize, 3 * asset.SliceSize} {
			wantBytes(t, s, place(t, s, data[:size], pieceSize), data[:size])
		}
	}
	versions, _ := s.Versions(t.Context(), film)
	if len(versions) != len(sizes) {
		t.Fatalf("got the versions %v", versions)
	}
	testtool.Must(t, s.Delete(t.Context(), versions[0]))
	left, _ := s.Versions(t.Context(), film)
	if _, err := read(s, versions[0]); fault.Of(err) != fault.UnknownAsset || len(left) != len(sizes)-1 {
		t.Errorf("after a delete: %v, and the versions %v", err, left)
	}
}

func TestTheVersionCoversEveryRendition(t *testing.T) {
	s, seen := open(t, t.TempDir()), map[string]string{}
	for _, files := range []string{"a", "a low=b", "a low=c", "a mid=b", "b low=a", "a low=b mid=c"} {
		u, err := s.Begin()
		testtool.Must(t, err)
		for file := range strings.FieldsSeq(files) {
			if name, content, named := strings.Cut(file, "="); named {
				testtool.Must(t, u.Next(name))
				file = content
			}
			_, err := u.Write([]byte(file))
			testtool.Must(t, err)
		}
		version, _, err := u.Finish(t.Context(), "film.bin")
		testtool.Must(t, errors.Join(err, u.Discard()))
		if same, twice := seen[version]; twice {
			t.Errorf("%q and %q have one version", files, same)
		}
		seen[version] = files
	}
	// Catalogues hold this version of a lone file, so it must never change.
	if lone := "28202b45179e89dcffca41ce"; seen[lone] != "a" {
		t.Errorf("the versions are %v", seen)
	}
}

func TestADamagedMasterIsNamedAndMendedByASecondIngest(t *testing.T) {
	s, data := open(t, t.TempDir()), []byte("the film")
	v := place(t, s, data, 100)
	testtool.Must(t, os.WriteFile(filepath.Join(s.keeper.(disk).at(v.path()), "main.media"), []byte("the firm"), 0o600))
	_, err := read(s, v)
	testtool.WantError(t, err, "is damaged, so ingest it again")
	wantBytes(t, s, place(t, s, data, 100), data)
}

// The folder is laid out here byte by byte, so that no change to the code can move the format.
func TestFormat1Opens(t *testing.T) {
	const hash = "6c9363927b4b5464a4111b1f07ac7097"
	dir := t.TempDir()
	for name, content := range map[string]string{
		"masters/" + hash[:2] + "/" + hash + "/v1/main.media":      "123456789",
		"masters/" + hash[:2] + "/" + hash + "/v1/main.media.sums": "\xe3\x06\x92\x83",
		"doubts/" + hash + "-v1":                                   `{"service": "default", "id": "film", "version": "v1", "due": "2026-03-01T00:00:00Z"}`,
		"incoming/1/main.media":                                    "cut off by a crash",
	} {
		testtool.Must(t, os.MkdirAll(filepath.Dir(filepath.Join(dir, name)), 0o700))
		testtool.Must(t, os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600))
	}
	s, v := open(t, dir), Version{film, "v1"}
	wantBytes(t, s, v, []byte("123456789"))
	if doubt, _ := s.DoubtOf(v); doubt.Master() != v || !doubt.Due.Equal(time.Date(2026, time.March, 1, 0, 0, 0, 0, time.UTC)) {
		t.Errorf("the doubt is %+v", doubt)
	}
	if left, _ := os.ReadDir(s.incoming); len(left) > 0 {
		t.Errorf("the uploads %v are left", left)
	}
}
