package callflow

import (
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/spancast/spancast/integration/rig"
	"github.com/spancast/spancast/internal/testtool"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	cuv1 "github.com/spancast/spancast/pkg/api/cu/v1"
)

// The viewer is behind a NAT that picks ports at random, and lets in only what answers the viewer's own packets.
func TestAStreamOutlivesItsCDFThroughANAT(t *testing.T) {
	t.Parallel()
	testtool.Need(t, "nft", "nftables")
	ffmpeg := testtool.Need(t, "ffmpeg", "ffmpeg")
	r := looseRun(t)
	if !r.isolated() {
		return
	}
	nat, viewer := r.newMachine("nat"), r.newMachine("home")
	r.here().ip("link set lo up", "address add 192.0.2.1/24 dev nat", "address add 192.0.2.100/32 dev lo", "link set home netns "+nat.pid)
	nat.ip("address add 192.0.2.2/24 dev eth0", "address add 10.0.0.1/24 dev home", "link set home up")
	nat.set("ipv4/ip_forward", "1")
	nat.run("table ip nat { chain out { type nat hook postrouting priority srcnat; oifname eth0 masquerade fully-random; }; }\n", "nft", "-f", "-")
	viewer.ip("address add 10.0.0.2/24 dev eth0", "route add default via 10.0.0.1")
	want, _ := testtool.FFmpegHashes(t, "-i ../../internal/cli/up/demo.mp4")

	// seesTheEnd plays the film, and kills its CDF on the way.
	seesTheEnd := func(env ...string) bool {
		c := r.Start(Options{Flags: []string{"--demo", "--processes", "--cdfs=3", "--listen=192.0.2.1"}, Env: env})
		session, err := c.Cu.CreateSession(t.Context(), &cuv1.CreateSessionRequest{
			ContentId: "demo", Ue: &commonv1.Ue{Ip: "192.0.2.2"}, Mode: Streaming, Control: commonv1.ControlPath_CONTROL_PATH_CCF,
		})
		r.Must(err)
		player, err := rig.Start(viewer.enter(exec.CommandContext(t.Context(), ffmpeg, strings.Fields(
			"-nostdin -v error -threads 1 -rtsp_transport udp -timeout 20000000 -i "+session.GetUrl()+" -map 0:v -vsync passthrough -flush_packets 1 -f framemd5 -")...)))
		r.Must(err)
		defer player.Kill()
		r.Until("the viewer sees a picture", func() bool { return strings.Contains(player.Log(), want[len(want)/10]) })
		c.StopNode(session.GetCdf().GetId(), syscall.SIGKILL)
		r.Until("another CDF has sent the rest", func() bool {
			found, err := c.Cu.GetSession(t.Context(), &cuv1.GetSessionRequest{SessionId: session.GetSessionId()})
			return player.Ended() || err == nil && found.GetSession().GetPosition().AsDuration() > 9900*time.Millisecond && len(env) == 0
		})
		return strings.Contains(player.Log(), want[len(want)-10])
	}
	if !seesTheEnd("SPANCAST_MEDIA_ADDRESS=192.0.2.100:8802") {
		t.Error("with a shared address, the viewer did not see the end")
	}
	if seesTheEnd() {
		t.Error("the NAT let in packets from another source, and so proves nothing")
	}
}
