package system

import (
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/protobuf/encoding/protojson"

	"github.com/spancast/spancast/integration/rig"
	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/pki"
	"github.com/spancast/spancast/internal/role"
	cfv1 "github.com/spancast/spancast/pkg/api/cf/v1"
	managev1 "github.com/spancast/spancast/pkg/api/manage/v1"
)

func (c cdn) awaitMasters(id, holders string) {
	c.t.Helper()
	until(c.t, id+" is on "+holders, func() bool {
		var found managev1.GetAssetResponse
		check(c.t, protojson.Unmarshal([]byte(c.cli("ls", id, "--json")), &found))
		return strings.Join(slices.Sorted(slices.Values(found.GetAsset().GetCofs())), " ") == holders
	})
}

func TestCOFsOnPlainDisksCopyTheirMasters(t *testing.T) {
	t.Parallel()
	c := startIn(t, t.TempDir(), []string{"SPANCAST_DRAIN_TIMEOUT=5m"}, "--processes")
	files := map[string]string{}
	for _, id := range []string{"one", "two", "withdrawn"} {
		files[id] = c.ingestNoise(id, 600<<10)
	}
	c.refused("3 masters that no other COF has (start another COF)", "drain", "cof-1", "--timeout", "0s")
	c.refused("drained", "ingest", demoFilm)
	c.cli("drain", "cof-1", "--undo")
	second := c.restart("cof", "cof-2")
	files["new"] = c.ingestNoise("new", 1000)
	for id := range files {
		c.awaitMasters(id, "cof-1 cof-2")
	}

	c.cli("deploy", "withdrawn")
	c.cli("rm", "withdrawn", "--master")
	until(t, "neither COF has it", func() bool { return len(c.files("cof-?/masters/*/*/*/main.media")) == 6 })

	// Both holders stop at once, and neither goes before the third has what they had.
	c.restart("cof", "cof-3")
	c.signal("cof-1", syscall.SIGTERM)
	check(t, second.Stop())
	until(t, "the first has gone", func() bool { return syscall.Kill(c.Node("cof-1").PID, 0) != nil })
	for id, want := range files {
		c.awaitBytes(id, want)
	}
}

func TestCOFsShareABucket(t *testing.T) {
	t.Parallel()
	objects := s3mem.New()
	check(t, objects.CreateBucket("films"))
	s3 := httptest.NewServer(gofakes3.New(objects).Server())
	t.Cleanup(s3.Close)
	masters := func() (count int) {
		list, err := objects.ListBucket("films", nil, gofakes3.ListBucketPage{})
		check(t, err)
		for _, object := range list.Contents {
			if strings.HasPrefix(object.Key, "cdn/masters/") && strings.HasSuffix(object.Key, "/main.media") {
				count++
			}
		}
		return count
	}
	c := start(t, "--demo", "--processes")
	keys := []string{"SPANCAST_S3_ACCESS_KEY=key", "SPANCAST_S3_SECRET_KEY=secret"}
	for want, flags := range map[string][]string{
		"NoSuchBucket":    {"--s3-url", s3.URL + "/other", "--data", t.TempDir()},
		"not of the form": {"--s3-url", "s3://films", "--data", t.TempDir()},
	} {
		command := rig.Command(t.Context(), slices.Concat([]string{"cof", "--peer-port=0", "--metrics-port=0"}, c.joining(), flags)...)
		command.Env = append(command.Env, keys...)
		_, err := rig.Output(command)
		wantError(t, err, want)
	}

	c.add("cof", "a", keys, "--s3-url", s3.URL+"/films/cdn")
	wantIn(t, c.cli("drain", "cof-1"), "is drained")
	c.kill("cof-1")
	large := c.ingestNoise("large", 18<<20+1) // it goes in several parts
	c.awaitMasters("large", "s3:films/cdn")
	c.add("cof", "b", keys, "--s3-url", s3.URL+"/films/cdn")
	// An id that is removed and used again at once keeps its new master, whatever the other COF makes of the removal.
	for range 3 {
		c.ingestNoise("again", 1000)
		c.cli("rm", "again")
	}
	again := c.ingestNoise("again", 1000)
	c.kill("a")
	c.awaitBytes("large", large)
	c.awaitBytes("again", again)
	watch(t, c.open("demo", "STREAMING").URL)
	c.cli("rm", "large")
	until(t, "the bucket has two masters", func() bool { return masters() == 2 })
}

func TestADamagedMasterIsCopiedAgain(t *testing.T) {
	t.Parallel()
	c := start(t, "--processes")
	want := c.ingestNoise("file", 600<<10)
	c.restart("cof", "cof-2")
	c.awaitMasters("file", "cof-1 cof-2")
	master := c.files("cof-1/masters/*/*/*/main.media")[0]
	check(t, os.WriteFile(master, []byte("!"+want[1:]), 0o600))

	id, err := pki.Dir(filepath.Join(c.Data, "certs")).Load(role.CDF)
	check(t, err)
	conn, err := grpc.NewClient(c.Node("cof-1").Peer, grpc.WithTransportCredentials(credentials.NewTLS(id.Client(role.COF))))
	check(t, err)
	defer conn.Close()
	slice, err := cfv1.NewContentServiceClient(conn).Fetch(t.Context(), &cfv1.FetchRequest{
		Key: asset.NewKey("", "file").Proto(), Version: filepath.Base(filepath.Dir(master)), Rendition: "main", Part: cfv1.Part_PART_MEDIA, SliceCount: 1,
	})
	check(t, err)
	_, err = slice.Recv()
	wantError(t, err, "damaged")
	until(t, "it is mended", func() bool { return read(t, master) == want && !strings.Contains(c.cli("status"), "damaged") })
}
