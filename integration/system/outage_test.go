package system

import (
	"context"
	"errors"
	"net"
	"net/http"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/spancast/spancast/integration/rig"
	"github.com/spancast/spancast/internal/etcdkv"
	"github.com/spancast/spancast/internal/pki"
	"github.com/spancast/spancast/internal/role"
)

// etcd returns a client with a role's certificate.
func (c cdn) etcd(as role.Role) *clientv3.Client {
	c.t.Helper()
	id, err := pki.Dir(filepath.Join(c.Data, "certs")).Load(as)
	check(c.t, err)
	client, err := etcdkv.Connect(etcdkv.Config{Endpoints: []string{c.Node("etcd-1").Client}}, id)
	check(c.t, err)
	c.t.Cleanup(func() { _ = client.Close() })
	return client
}

// viaRouter returns an asset as a viewer gets it, or "" with a refusal.
func (c cdn) viaRouter(id string) (status int, body string) {
	reply, err := rig.Fetch(c.t.Context(), http.MethodGet, c.onRouter("/vod/"+id), "")
	if err == nil && reply.Status == http.StatusFound {
		reply, _ = rig.Fetch(c.t.Context(), http.MethodGet, reply.Header.Get("Location"), "")
	}
	return reply.Status, reply.Body
}

func (c cdn) awaitBytes(id, want string) {
	c.t.Helper()
	until(c.t, id+" is delivered", func() bool {
		status, body := c.viaRouter(id)
		return status == http.StatusOK && body == want
	})
}

// restart starts a node of up again, in its folder, with other ports.
func (c cdn) restart(role, id string) replica {
	c.t.Helper()
	return c.add(role, id, nil, "--data", filepath.Join(c.Data, id))
}

func (c cdn) kill(ids ...string) {
	c.t.Helper()
	for _, id := range ids {
		c.signal(id, syscall.SIGKILL)
		until(c.t, id+" has gone", func() bool { return syscall.Kill(c.Node(id).PID, 0) != nil })
	}
}

// startEtcd starts up's etcd again at its address, with that folder.
func (c cdn) startEtcd(data string) {
	c.t.Helper()
	url := c.Node("etcd-1").Client
	startAlone(c.t, "etcd", nil, "--id", "etcd-1", "--certs", filepath.Join(c.Data, "certs"), "--data", data, "--client-port", url[strings.LastIndex(url, ":")+1:])
}

func TestACDFRestartsWithOnlyItsCCFAndTheRouter(t *testing.T) {
	t.Parallel()
	c := start(t, "--processes")
	kept := c.ingestNoise("kept", 1<<20)
	c.ingestNoise("purged", 1<<20)
	// Deployed copies, so that the router has never been asked for either.
	c.cli("deploy", "kept")
	c.cli("deploy", "purged")
	c.kill("c1-1")
	c.cli("rm", "purged")
	c.kill("etcd-1", "manager-1", "alf-1", "cof-1")

	c.restart("cdf", "c1-1")
	get(t, http.StatusServiceUnavailable, c.onCDF("/vod/purged"))
	if left := c.files("c1-1/store/items/*/*"); len(left) != 1 {
		t.Errorf("the store has %v", left)
	}
	c.awaitBytes("kept", kept)
	wantBytes(t, get(t, http.StatusOK, c.open("kept", "DOWNLOAD").URL).Body, kept)
	wantBytes(t, get(t, http.StatusOK, c.openWith("ct", rig.SessionRequest("kept", "::1", "DOWNLOAD", `, "ccf_id": "c1-ccf-1"`)).URL).Body, kept)

	c.startEtcd(filepath.Join(c.Data, "etcd-1"))
	c.restart("cof", "cof-1")
	c.add("alf", "alf-1", nil)
	api := []string{"--api", c.add("manager", "manager-1", nil, "--open-by-default").at["rest"], "--token", c.At.Token}
	c.awaitBytes("new", c.ingestNoise("new", 1000, api...))
	until(t, "every node is well", func() bool { return strings.Count(c.cli(append(api, "status")...), " ready ") == len(c.At.Nodes) })
}

func TestAFilmThatWasOnlyDownloadedStreamsInAnOutage(t *testing.T) {
	t.Parallel()
	c := start(t, "--demo", "--processes")
	c.awaitBytes("demo", read(t, demoFilm))
	// A second master amends the record, which the CDF must then keep again by itself.
	c.add("cof", "cof-2", nil)
	until(t, "both COFs have the master", func() bool { return strings.Contains(c.cli("ls", "demo"), "cof-2") })
	c.awaitCopy("demo")
	c.cli("status")
	reported()
	c.stop("c1-1")
	c.kill("cof-1", "cof-2", "alf-1")

	c.restart("cdf", "c1-1")
	until(t, "it serves", func() bool {
		reply, err := rig.Fetch(t.Context(), http.MethodGet, c.onCDF("/hls/demo/index.m3u8"), "")
		return err == nil && reply.Status == http.StatusOK
	})
	watch(t, "rtsp://"+c.Node("c1-1").RTSP+"/vod/demo")
}

func TestEndpointsOfTwoEtcdClustersAreRefused(t *testing.T) {
	t.Parallel()
	c := start(t)
	certs := filepath.Join(c.Data, "certs")
	_, other := startAlone(t, "etcd", nil, "--certs", certs, "--listen", "127.0.0.2") // a cluster's id comes from its addresses
	ctx, cancel := context.WithTimeout(t.Context(), rig.Patience)
	defer cancel()
	_, err := rig.Output(rig.Command(ctx, "alf", "--certs", certs, "--peer-port=0", "--metrics-port=0", "--etcd", c.Node("etcd-1").Client+","+other["client"]))
	wantError(t, err, "different etcd clusters")
}

func TestLosingAReplicaOfAControlRoleCostsNothing(t *testing.T) {
	t.Parallel()
	c := startIn(t, t.TempDir(), watchful, "--processes")
	c.ingestLong()
	first := map[string]string{"alf": "alf-1", "cdncf": "cdncf-1", "ccf": "c1-ccf-1"}
	for role := range first {
		c.add(role, role+"-2", watchful)
	}
	c.awaitReports("cdncf-2", 1)
	c.awaitReports("ccf-2", 1)
	packets := follow(t, watch(t, c.stream("long", viaCCF).URL))
	var session rig.Session
	succeeds := func() bool {
		for range 4 { // each replica would have had its turn
			var err error
			if session, err = c.Open(t.Context(), "cu", rig.SessionRequest("long", "::1", "DOWNLOAD", "")); err != nil {
				return false
			}
		}
		return true
	}
	until(t, "the new replicas take calls", func() bool {
		all := succeeds()
		for id, method := range map[string]string{"alf-2": "LocateAsset", "cdncf-2": "CreateSession", "ccf-2": "OpenSession"} {
			calls, _ := c.Metric(t.Context(), id, `grpc_server_handled_total{grpc_code="OK",grpc_method="`+method)
			all = all && calls > 0
		}
		return all
	})

	var thaws []func()
	for _, id := range first {
		thaws = append(thaws, c.freeze(id))
	}
	until(t, "requests succeed past the frozen replicas", succeeds)
	for _, thaw := range thaws {
		thaw()
	}
	c.awaitReports("c1-ccf-1", 1)
	c.awaitReports("cdncf-1", 1)
	c.kill("alf-2", "cdncf-2", "ccf-2")
	until(t, "requests succeed past the dead replicas", succeeds)
	c.iptv(http.StatusOK, http.MethodDelete, "/v1/cu/sessions/"+session.ID, "")
	for sent := c.metric("c1-1", "spancast_rtp_packets_total"); c.metric("c1-1", "spancast_rtp_packets_total") == sent; {
		if !packets.next() {
			t.Fatal("the stream has ended")
		}
	}
	if taken := c.metric("c1-ccf-1", "spancast_takeovers_total"); taken > 0 {
		t.Errorf("a CCF that had been frozen took over %v sessions", taken)
	}
}

// cable carries TCP to an address, and swallows it while it is pulled.
type cable struct {
	address string
	pulled  atomic.Bool
}

func newCable(t *testing.T, to string) *cable {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	c := &cable{address: listener.Addr().String()}
	carry := func(from, to net.Conn) {
		defer to.Close()
		for buffer := make([]byte, 1<<16); ; {
			n, err := from.Read(buffer)
			for c.pulled.Load() && t.Context().Err() == nil {
				time.Sleep(10 * time.Millisecond)
			}
			if _, failed := to.Write(buffer[:n]); err != nil || failed != nil {
				return
			}
		}
	}
	go func() {
		for near, err := listener.Accept(); err == nil; near, err = listener.Accept() {
			if far, err := net.Dial("tcp", to); err == nil {
				go carry(near, far)
				go carry(far, near)
			}
		}
	}()
	return c
}

func TestANodeCutOffFromEtcdServesThroughout(t *testing.T) {
	t.Parallel()
	c := start(t, "--demo", "--processes")
	c.ingestNoise("purged", 1000)
	c.stop("c1-1")
	line := newCable(t, strings.TrimPrefix(c.Node("etcd-1").Client, "https://"))
	flags := []string{"--id", "c1-1", "--certs", filepath.Join(c.Data, "certs"), "--etcd", line.address, "--lease-ttl", "2s"}
	_, at := startAlone(t, "cdf", nil, flags...)
	c.awaitReports("cdncf-1", 1)
	c.open("demo", "DOWNLOAD")
	get(t, http.StatusOK, "http://"+at["http"]+"/vod/purged")
	etcd := c.etcd(role.Manager)
	listed := func() bool {
		found, err := etcd.Get(t.Context(), etcdkv.Members+"cdf/c1-1")
		check(t, err)
		wantBytes(t, get(t, http.StatusOK, c.open("demo", "DOWNLOAD").URL).Body, read(t, demoFilm))
		time.Sleep(100 * time.Millisecond)
		return found.Count > 0
	}

	line.pulled.Store(true)
	until(t, "its lease has run out", func() bool { return !listed() })
	c.cli("rm", "purged")
	until(t, "it has the removal from its CCF", func() bool {
		reply, err := rig.Fetch(t.Context(), http.MethodGet, "http://"+at["http"]+"/vod/purged", "")
		return !listed() && err == nil && reply.Status == http.StatusNotFound
	})
	line.pulled.Store(false)
	until(t, "it has registered again", listed)
}

func TestEtcdCompactsAndAFullOneStopsNoDelivery(t *testing.T) {
	t.Parallel()
	c := startIn(t, t.TempDir(), []string{"SPANCAST_HISTORY=1s"}, "--demo")
	etcd := c.etcd(role.Etcd)
	until(t, "the first revision has been compacted", func() bool {
		_, err := etcd.Get(t.Context(), etcdkv.ConfigKey, clientv3.WithRev(1))
		return errors.Is(err, rpctypes.ErrCompacted)
	})

	members, err := etcd.MemberList(t.Context())
	check(t, err)
	_, err = etcdserverpb.NewMaintenanceClient(etcd.ActiveConnection()).Alarm(t.Context(), &etcdserverpb.AlarmRequest{
		Action: etcdserverpb.AlarmRequest_ACTIVATE, MemberID: members.Members[0].ID, Alarm: etcdserverpb.AlarmType_NOSPACE,
	})
	check(t, err)
	c.refused("NOSPACE", "ingest", demoFilm, "--id", "other")
	wantIn(t, c.cli("status"), "NOSPACE", "alarm disarm")
	watch(t, c.open("demo", "STREAMING").URL)
	_, err = etcd.AlarmDisarm(t.Context(), &clientv3.AlarmMember{})
	check(t, err)
	c.cli("ingest", demoFilm, "--id", "other")
}
