package callflow

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"

	"github.com/spancast/spancast/integration/rig"
	"github.com/spancast/spancast/internal/endpoints"
	"github.com/spancast/spancast/internal/pki"
	"github.com/spancast/spancast/internal/role"
	"github.com/spancast/spancast/internal/testtool"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	ctv1 "github.com/spancast/spancast/pkg/api/ct/v1"
	ypv1 "github.com/spancast/spancast/pkg/api/yp/v1"
)

func init() { Register("7.6.1.3", triangularDownload) }

// The cluster is on one link, and the viewer beyond a router, where the rest of the CDN runs too.
const (
	triangle               = "triangle"
	routerIP, routerIPv6   = "192.0.2.1", "2001:db8:1::1"
	ccfIP, ccfIPv6         = "192.0.2.2", "2001:db8:1::2"
	cdfIP, cdfIPv6         = "192.0.2.3", "2001:db8:1::3"
	gatewayIP, gatewayIPv6 = "198.51.100.1", "2001:db8:2::1"
	viewerIP, viewerIPv6   = "198.51.100.2", "2001:db8:2::2"
)

type triangleSite struct {
	*CDN
	router, viewer, ccf, cdf machine
}

func layOutTriangle(r *Run) triangleSite {
	s := triangleSite{router: r.here()}
	s.router.set("ipv4/ip_forward", "1")
	s.router.set("ipv6/conf/all/forwarding", "1")
	s.router.set("ipv6/conf/default/accept_dad", "0")
	s.viewer, s.ccf, s.cdf = r.newMachine("viewer"), r.newMachine("ccf"), r.newMachine("cdf")
	s.router.ip("link set lo up", "link add cluster up type bridge", "link set ccf master cluster", "link set cdf master cluster",
		"address add "+routerIP+"/24 dev cluster", "address add "+routerIPv6+"/64 dev cluster",
		"address add "+gatewayIP+"/24 dev viewer", "address add "+gatewayIPv6+"/64 dev viewer",
		// The viewer does not know of this narrow way, so the CDF has to hear the router's ICMP.
		"route add "+viewerIP+" dev viewer mtu lock 1300", "route add "+viewerIPv6+" dev viewer mtu lock 1300")
	connect := func(m machine, ip, ipv6, via, via6 string) {
		// The roles that up runs are on the router's loopback, so these machines have none of their own.
		m.set("ipv4/conf/all/route_localnet", "1")
		m.ip("address add "+ip+"/24 dev eth0", "address add "+ipv6+"/64 dev eth0", "route add default via "+via, "route add default via "+via6)
	}
	s.router.set("ipv4/conf/all/route_localnet", "1")
	connect(s.viewer, viewerIP, viewerIPv6, gatewayIP, gatewayIPv6)
	connect(s.ccf, ccfIP, ccfIPv6, routerIP, routerIPv6)
	connect(s.cdf, cdfIP, cdfIPv6, routerIP, routerIPv6)
	s.cdf.set("ipv4/conf/all/rp_filter", "1")
	s.CDN = r.Start(Options{})
	return s
}

func (s triangleSite) command(r role.Role, id, ip string, flags ...string) *exec.Cmd {
	return rig.Command(context.WithoutCancel(s.r.Context()), append([]string{
		role.Name(r), "--id=" + id, "--cluster=" + triangle, "--certs=" + filepath.Join(s.Up.Data, "certs"), "--etcd=" + s.Up.Node("etcd-1").Client,
		"--listen=" + ip, "--peer-port=0", "--metrics-port=0", "--http-port=0", "--rtsp-port=0",
	}, flags...)...)
}

// startWith shows that a node needs capabilities, and starts it with those alone.
func (s triangleSite) startWith(on machine, id string, command func() *exec.Cmd, capabilities ...string) *rig.Process {
	s.r.Helper()
	_, err := rig.Output(on.enter(command()))
	for _, name := range capabilities {
		testtool.WantError(s.r, err, "CAP_"+strings.ToUpper(name))
	}
	p, err := rig.Start(on.enter(command(), capabilities...))
	s.r.Must(err)
	stopAtEnd(s.r.T, p)
	s.r.Until(id+" is recording", func() bool { return p.Ended() || s.tape.hears(id) })
	if p.Ended() {
		s.r.Fatalf("%s did not start", id)
	}
	return p
}

func (s triangleSite) startCCF(id, address string) *rig.Process {
	s.r.Helper()
	return s.startWith(s.ccf, id, func() *exec.Cmd { return s.command(role.CCF, id, ccfIP, "--triangular-address="+address) }, "net_raw", "net_admin")
}

// open returns a session once its URL names the CCF's port for the CDF.
func (s triangleSite) open(a Asset, ccf string) (session *ctv1.CreateSessionResponse) {
	s.r.Helper()
	s.r.Must(rig.Until(func() (err error) {
		session, err = s.Ct.CreateSession(s.r.Context(), &ctv1.CreateSessionRequest{
			CcfId: ccf, Service: a.Service, ContentId: a.ID, Ue: &commonv1.Ue{Ip: viewerIP}, Mode: Download,
		})
		if at, _ := url.Parse(session.GetUrl()); err == nil && (at.Port() < "20000" || at.Port() > "20999") {
			err = errors.New("the URL names no lane: " + at.Host)
		}
		return err
	}))
	return session
}

// curl demands the asset's bytes, and that the CCF's machine sent next to none of them.
func (s triangleSite) curl(a Asset, url string) {
	s.r.Helper()
	before := s.ccf.sent()
	if got := s.viewer.run("", "curl", "-q", "-fsSL", "--noproxy", "*", "--max-time", "60", url); got != a.Bytes {
		s.r.Fatalf("curl got %d bytes that differ from the asset's %d", len(got), len(a.Bytes))
	}
	if sent := s.ccf.sent() - before; sent > len(a.Bytes)/10 {
		s.r.Errorf("the CCF sent %d bytes while the viewer got %d", sent, len(a.Bytes))
	} else {
		s.r.Logf("the CCF sent %d bytes while the viewer got %d", sent, len(a.Bytes))
	}
}

func (s triangleSite) acknowledged() int {
	s.r.Helper()
	at := rig.CDN{At: endpoints.File{Nodes: []endpoints.Node{{Metrics: s.Members(role.CCF, triangle)[0].GetAddresses()["metrics"]}}}}
	bytes, err := at.Metric(s.r.Context(), "", "spancast_triangular_acknowledged_bytes_total")
	s.r.Must(err)
	return int(bytes)
}

func triangularDownload(r *Run) {
	if !r.isolated() {
		return
	}
	s := layOutTriangle(r)
	ccf, data := s.startCCF("ccf-4", ccfIP), r.TempDir()
	startCDF := func() *rig.Process {
		return s.startWith(s.cdf, "cdf", func() *exec.Cmd {
			return s.command(role.CDF, "cdf", cdfIP, "--triangular", "--rtp-port=0", "--data="+data)
		}, "net_admin")
	}
	cdf := startCDF()
	file := s.Noise(4<<20, s.Service("clusters: ["+triangle+"], download: {path: ccf_triangular}"))
	session := s.open(file, "ccf-4")
	s.AwaitCopy(file, "cdf")
	delivered := s.watchDelivery(file)

	r.Begin()
	r.Step(UE, s.Party(role.CCF, "ccf-4"), "HTTP GET")
	s.curl(file, session.GetUrl())
	r.Reply(s.Party(role.CDF, "cdf"), UE, "200")
	if e := delivered(); e.GetUe().GetIp() != viewerIP {
		r.Errorf("the CDF did not see the viewer's address: %v", e)
	}
	r.End()

	r.Until("the CCF has followed the download", func() bool { return s.acknowledged() >= len(file.Bytes) })
	if got := s.acknowledged(); got > len(file.Bytes)+1000 {
		r.Errorf("the CCF counted %d bytes of %d", got, len(file.Bytes))
	}
	s.wantNoWayRound(session)
	s.curl(file, onNode(s.Members(role.CDNCF, "")[0], file))
	s.wantAGentleStop(cdf, file, session.GetUrl())
	cdf = startCDF()
	s.curl(file, s.open(file, "ccf-4").GetUrl())
	s.startCCF("ccf-6", ccfIPv6)
	s.curl(file, s.open(file, "ccf-6").GetUrl())

	for _, viewer := range []string{viewerIP, viewerIPv6} {
		if route := s.cdf.ip("route get " + viewer); !strings.Contains(route, "mtu 1300") {
			r.Errorf("the CDF has not heard of the narrow way: %s", route)
		}
	}
	s.wantOnlyRegisteredAddresses()

	// Of the two CCFs' devices, one goes with its CCF, and the other with the CDF.
	for i, killed := range []*rig.Process{ccf, cdf} {
		killed.Kill()
		r.Until("the device has gone", func() bool { return strings.Count(s.cdf.ip("link"), "spancast") == 1-i })
	}
	if left := s.cdf.ip("route show table all"); strings.Contains(left, ccfIP+" ") || strings.Contains(left, ccfIPv6+" ") {
		r.Errorf("the CDF has left routes behind:\n%s", left)
	}
}

// wantOnlyRegisteredAddresses calls the CDF as a CCF that names another address than its own.
func (s triangleSite) wantOnlyRegisteredAddresses() {
	r := s.r
	identity, err := pki.Dir(filepath.Join(s.Up.Data, "certs")).Load(role.CCF)
	r.Must(err)
	conn, err := grpc.NewClient(s.Members(role.CDF, triangle)[0].GetPeerAddress(),
		grpc.WithNoProxy(), grpc.WithTransportCredentials(credentials.NewTLS(identity.Client(role.CDF))))
	r.Must(err)
	defer conn.Close()
	call, err := ypv1.NewDownloadServiceClient(conn).Forward(r.Context())
	r.Must(err)
	r.Must(call.Send(&ypv1.ForwardRequest{CcfId: "ccf-4", Address: routerIP + ":20000"}))
	_, err = call.Recv()
	testtool.WantError(r, err, "is not the triangular address of a CCF")
}

// wantAGentleStop tells the CDF to stop in mid-answer, and demands the rest.
func (s triangleSite) wantAGentleStop(cdf *rig.Process, a Asset, url string) {
	r := s.r
	curl := s.viewer.enter(exec.CommandContext(r.Context(), "curl", "-q", "-fsS", "--noproxy", "*", "--max-time", "60", url))
	out, err := curl.StdoutPipe()
	r.Must(err)
	r.Must(curl.Start())
	body := bufio.NewReader(out)
	_, err = body.Peek(1)
	r.Must(err)
	r.Must(syscall.Kill(cdf.PID, syscall.SIGTERM))
	got, err := io.ReadAll(body)
	if err := errors.Join(err, curl.Wait()); err != nil || string(got) != a.Bytes {
		r.Errorf("curl got %d bytes of %d from a CDF that was stopping: %v", len(got), len(a.Bytes), err)
	}
	r.Until("the CDF has stopped", func() bool { return cdf.Ended() && !s.tape.hears("cdf") })
}

// wantNoWayRound tries the CDF's own port, and then packets that look like forwarded ones but come
// from the link.
func (s triangleSite) wantNoWayRound(session *ctv1.CreateSessionResponse) {
	r := s.r
	at, err := url.Parse(session.GetUrl())
	r.Must(err)
	if reply := s.Fetch(http.MethodGet, "http://"+s.Members(role.CDF, triangle)[0].GetAddresses()["http"]+at.Path, ""); reply.Status != http.StatusForbidden {
		r.Errorf("the CDF's own port gave %d", reply.Status)
	}
	if route := s.cdf.ip("route get " + ccfIP); strings.Contains(route, "local") {
		r.Errorf("the CDF would answer ARP for the CCF: %s", route)
	}
	const forwardedTOS = 0x1c
	s.router.ip(fmt.Sprintf("route add %s tos %#x via %s", ccfIP, forwardedTOS, cdfIP))
	neighbour := net.Dialer{Timeout: 300 * time.Millisecond, Control: func(_, _ string, socket syscall.RawConn) error {
		return socket.Control(func(fd uintptr) {
			r.Must(syscall.SetsockoptInt(int(fd), syscall.IPPROTO_IP, syscall.IP_TOS, forwardedTOS))
		})
	}}
	if conn, err := neighbour.DialContext(r.Context(), "tcp", at.Host); err == nil {
		r.Errorf("the CDF answered a packet that no CCF had forwarded (%v)", conn.Close())
	}
}
