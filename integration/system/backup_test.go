package system

import (
	"fmt"
	"net/http"
	"path/filepath"
	"strings"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"
	"golang.org/x/text/encoding/unicode"
	"google.golang.org/protobuf/proto"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/etcdkv"
	"github.com/spancast/spancast/internal/role"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

func TestABackupBringsBackWhatEtcdHasLost(t *testing.T) {
	t.Parallel()
	c := start(t, "--processes", "--config", write(t, "cdn.yaml", "services: [{name: web, hosts: [video.cdn.test]}]"))
	want := c.ingestNoise("file", 1000)
	c.ingestNoise("file", 2000, "--service", "web")
	c.ingestNoise("removed", 1000)
	file, before := filepath.Join(t.TempDir(), "backup"), c.cli("config")
	wantIn(t, c.cli("backup", file), "3 assets")
	c.cli("rm", "removed")
	session := c.open("file", "DOWNLOAD")

	c.kill("etcd-1")
	c.startEtcd(t.TempDir())
	etcd := c.etcd(role.Manager)
	until(t, "the nodes have found the empty etcd", func() bool {
		status, _ := c.CLI(t.Context(), "status")
		config, _ := c.CLI(t.Context(), "config")
		found, err := etcd.Get(t.Context(), etcdkv.State, clientv3.WithPrefix(), clientv3.WithCountOnly())
		return strings.Count(status, " ready ") == len(c.At.Nodes) && !strings.Contains(config, "web") && err == nil && int(found.Count) == len(c.At.Nodes)+2
	})
	text := read(t, file)
	c.refused("cut off", "restore", write(t, "cut", text[:len(text)-20]))
	// As a Windows shell would have saved it.
	wide, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(strings.ReplaceAll(text, "\n", "\r\n"))
	check(t, err)
	wantIn(t, c.cli("restore", write(t, "wide", wide)), "2 assets", "Left out default/removed")
	wantIn(t, c.cli("restore", file), "0 assets; 2 listed already")
	if after := c.cli("config"); after != before {
		t.Errorf("the configuration was:\n%s\nand is:\n%s", before, after)
	}
	c.awaitBytes("file", want)
	c.iptv(http.StatusOK, http.MethodDelete, "/v1/cu/sessions/"+session.ID, "")
}

func TestThirtyThousandAssetsAreListedInPages(t *testing.T) {
	t.Parallel()
	const batches, batch = 300, 100
	c := start(t)
	etcd := c.etcd(role.ALF)
	for i := range batches {
		var puts []clientv3.Op
		for j := range batch {
			key := asset.NewKey("", fmt.Sprint(strings.Repeat("x", 150), i, "-", j))
			record, err := proto.Marshal(&commonv1.Asset{Key: key.Proto(), Version: "0123456789abcdef", Renditions: []*commonv1.Rendition{{Name: "main", Size: 1}}})
			check(t, err)
			puts = append(puts, clientv3.OpPut(etcdkv.Catalogue+key.String(), string(record)))
		}
		_, err := etcd.Txn(t.Context()).Then(puts...).Commit()
		check(t, err)
	}
	if lines := strings.Count(c.cli("backup", "-"), "\n"); lines != 1+batches*batch {
		t.Errorf("the backup has %d lines", lines)
	}
	c.add("alf", "alf-2", nil)
	until(t, "a new ALF has them all", func() bool { return c.metric("alf-2", "spancast_assets") == batches*batch })
}
