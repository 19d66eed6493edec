package system

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/spancast/spancast/integration/rig"
)

func TestTheScrubFindsDamageAndFetchesItAgain(t *testing.T) {
	t.Parallel()
	c := startIn(t, t.TempDir(), []string{"SPANCAST_SCRUB_EVERY=1s"})
	want := c.ingestNoise("file", 600<<10)
	c.awaitBytes("file", want)
	c.awaitCopy("file")
	stored := c.files("c1-1/store/items/*/*")[0]
	mended := func() bool {
		data, _ := os.ReadFile(stored)
		return string(data) == want
	}
	file, err := os.OpenFile(stored, os.O_WRONLY, 0)
	check(t, err)
	_, err = file.WriteAt([]byte("rot"), 300<<10)
	check(t, errors.Join(err, file.Close()))
	until(t, "the slice is back, with no viewer asking", mended)
	if damaged := c.metric("c1-1", "spancast_store_damaged_slices_total"); damaged != 1 {
		t.Errorf("%v slices were damaged", damaged)
	}
	check(t, os.Remove(stored))
	until(t, "the file is back", mended)
	wantBytes(t, get(t, http.StatusOK, c.onCDF("/vod/file")).Body, want)
}

func TestAFileThatFailsWhileItIsSentIsFetchedAgain(t *testing.T) {
	t.Parallel()
	c := start(t)
	want := c.ingestNoise("file", 600<<10)
	c.awaitBytes("file", want)
	c.awaitCopy("file")
	check(t, os.Truncate(c.files("c1-1/store/items/*/*")[0], 1000))
	c.awaitBytes("file", want)
	if damaged := c.metric("c1-1", "spancast_store_damaged_slices_total"); damaged != 3 {
		t.Errorf("%v slices were damaged", damaged)
	}
}

func TestDisksMustNotOverlap(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	for disks, cause := range map[string]string{dir: "holds the data folder", dir + "/a," + dir + "/a/b": "overlap", dir + "/a," + dir + "/a/": "overlap"} {
		_, err := rig.Output(rig.Command(t.Context(), "cdf", "--data", dir+"/data", "--disks", disks))
		wantError(t, err, cause)
	}
}

func TestACDFOutlivesOneOfItsDisks(t *testing.T) {
	t.Parallel()
	mounts := t.TempDir()
	items := func(disk string) int {
		found, err := filepath.Glob(filepath.Join(mounts, disk, "store/items/*/*"))
		check(t, err)
		return len(found)
	}
	broken := write(t, "not-a-folder", "")
	c := startIn(t, t.TempDir(), []string{"SPANCAST_DISKS=" + mounts + "/a=1GiB," + broken + "," + mounts + "/b=1GiB"})
	wantIn(t, c.cli("status"), "of 2.0 GiB", broken+" is out of use")
	files := map[string]string{}
	for items("a") == 0 || items("b") == 0 {
		id := fmt.Sprint("file-", len(files))
		files[id] = c.ingestNoise(id, 1000)
		c.cli("deploy", id)
	}

	check(t, os.Rename(mounts+"/a", mounts+"/pulled"))
	until(t, "status names the disk", func() bool { return strings.Contains(c.cli("status"), mounts+"/a/store is out of use") })
	until(t, "its deployed copies are on the other", func() bool { return items("b") == len(files) })
	wantIn(t, c.cli("status"), "of 1.0 GiB")
	for id, want := range files {
		c.awaitBytes(id, want)
	}
}
