package system

import (
	"crypto/tls"
	"os"
	"path/filepath"
	"strings"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"

	"github.com/spancast/spancast/integration/rig"
	"github.com/spancast/spancast/internal/etcdkv"
	"github.com/spancast/spancast/internal/pki"
	"github.com/spancast/spancast/internal/role"
	managev1 "github.com/spancast/spancast/pkg/api/manage/v1"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
	qqv1 "github.com/spancast/spancast/pkg/api/qq/v1"
)

// dialNode connects to one of this CDN's nodes, with a role's certificate.
func (c cdn) dialNode(caller, server role.Role, id string) *grpc.ClientConn {
	c.t.Helper()
	return c.dialAs(caller, c, server, c.Node(id).Peer)
}

func TestAnEdgeCertificateCannotManage(t *testing.T) {
	t.Parallel()
	c := start(t)
	for _, edge := range []role.Role{role.CDF, role.CCF} {
		etcd := c.etcd(edge)
		for _, key := range []string{etcdkv.ConfigKey, etcdkv.Catalogue + "default/film", etcdkv.ChangeHead, etcdkv.Members + "manager/x", etcdkv.OpenJobs + "x"} {
			_, err := etcd.Put(t.Context(), key, "")
			wantError(t, err, "permission denied")
		}
		manager, err := etcd.Get(t.Context(), etcdkv.Members+"manager/manager-1")
		check(t, err)
		_, err = etcd.Revoke(t.Context(), clientv3.LeaseID(manager.Kvs[0].Lease))
		wantError(t, err, "permission denied")
		_, err = etcd.AuthDisable(t.Context())
		wantError(t, err, "permission denied")

		_, err = nodev1.NewNodeServiceClient(c.dialNode(edge, role.COF, "cof-1")).Drain(t.Context(), &nodev1.DrainRequest{})
		wantCode(t, err, codes.PermissionDenied)
		_, err = qqv1.NewAlfServiceClient(c.dialNode(edge, role.ALF, "alf-1")).RestoreAssets(t.Context(), &qqv1.RestoreAssetsRequest{})
		wantCode(t, err, codes.PermissionDenied)
		_, err = managev1.NewManageServiceClient(c.dialNode(edge, role.Manager, "manager-1")).GetConfig(t.Context(), &managev1.GetConfigRequest{})
		wantCode(t, err, codes.Unimplemented) // it is served only at the door, which wants the token
	}
}

func TestRenewedCertificatesLoadWithNoRestart(t *testing.T) {
	t.Parallel()
	c := start(t)
	certs := pki.Dir(filepath.Join(c.Data, "certs"))
	door := c.add("iptv", "iptv-2", nil, "--tls-cert-file", certs.CertFile(role.IPTV), "--tls-key-file", certs.KeyFile(role.IPTV))
	id, err := certs.Load(role.Manager)
	check(t, err)
	showsItsFile := func(server role.Role, address string) bool {
		conn, err := tls.Dial("tcp", strings.TrimPrefix(address, "https://"), id.Client(server))
		if err != nil {
			return false
		}
		defer conn.Close()
		own, err := certs.Load(server)
		return err == nil && conn.ConnectionState().PeerCertificates[0].Equal(own.Certificate().Leaf)
	}

	split := t.TempDir()
	_, err = rig.Output(rig.Command(t.Context(), "init", "--certs", string(certs), "--split", split))
	check(t, err)
	for server, address := range map[role.Role]string{role.CDF: c.Node("c1-1").Peer, role.Etcd: c.Node("etcd-1").Client, role.IPTV: door.at["rest"]} {
		until(t, role.Name(server)+" shows its new certificate", func() bool { return showsItsFile(server, address) })
	}
	if files, _ := filepath.Glob(filepath.Join(split, "cdf", "*")); len(files) != 3 {
		t.Errorf("a CDF is given %v", files)
	}

	good := read(t, certs.CertFile(role.CDF))
	check(t, os.WriteFile(certs.CertFile(role.CDF), []byte(good[:100]), 0o600))
	until(t, "status names the file", func() bool { return strings.Contains(c.cli("status"), "cdf.pem") })
	c.awaitBytes("file", c.ingestNoise("file", 1000))
	check(t, os.WriteFile(certs.CertFile(role.CDF), []byte("\ufeff"+strings.ReplaceAll(good, "\n", "\r\n")), 0o600))
	until(t, "the file is taken as an editor saved it", func() bool { return !strings.Contains(c.cli("status"), "cdf.pem") })
}
