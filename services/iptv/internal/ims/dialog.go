package ims

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"net/netip"
	"strings"

	"github.com/emiago/sipgo/sip"
)

const (
	// dialogFormat marks platform data as a dialog, and gives the version of its layout.
	dialogFormat = "sip/1 "
	// maxDialog is Cu's limit on platform data, and dialogGrowth leaves room for what an ACK adds.
	maxDialog    = 4096
	dialogGrowth = 128

	udp = "UDP"
	tcp = "TCP"
)

// dialog is the state of RFC 3261 §12, kept as a session's platform data. Our tag is the session's id.
type dialog struct {
	CallID    string `json:"call_id"`
	Local     string `json:"local"`
	Remote    string `json:"remote"`
	RemoteTag string `json:"remote_tag"`
	// Target and Route are URIs.
	Target    string   `json:"target"`
	Route     []string `json:"route,omitempty"`
	LocalSeq  uint32   `json:"local_seq"`
	RemoteSeq uint32   `json:"remote_seq"`
	Peer      peer     `json:"peer"`

	Channels []channel `json:"channels"`
	// Version is that of our last SDP (RFC 3264 §8).
	Version uint64 `json:"version"`
	// Unacked is set while the INVITE of RemoteSeq awaits its ACK.
	Unacked bool `json:"unacked,omitempty"`
	// Closed says that the peer knows the dialog to be over, and needs no BYE.
	Closed bool `json:"closed,omitempty"`
}

// peer is where the dialog's last request came from.
type peer struct {
	Transport string `json:"transport"`
	// Listens has the port of the request's Via, and Source the one that it was sent from.
	Listens netip.AddrPort `json:"listens"`
	Source  netip.AddrPort `json:"source,omitzero"`
}

func peerOf(r *sip.Request) peer {
	source, _ := netip.ParseAddrPort(r.Source()) // it is a socket's
	p := peer{r.Transport(), netip.AddrPortFrom(source.Addr(), portOr5060(r.Via().Port)), source}
	if p.Transport == udp && r.Via().Params.Has("rport") { // RFC 3581
		p.Listens = source
	}
	return p
}

func portOr5060(port int) uint16 { return cmp.Or(uint16(port), uint16(sip.DefaultUdpPort)) }

func tagOf(params sip.HeaderParams) string { return params.GetOr("tag", "") }

// newDialog gives the same for an INVITE that is sent again on another connection or to another
// replica, as Cu asks of a retry.
func newDialog(invite *sip.Request, channels []channel) *dialog {
	d := &dialog{
		CallID: invite.CallID().Value(), Local: invite.To().Address.String(), Remote: invite.From().Address.String(),
		RemoteTag: tagOf(invite.From().Params), Target: invite.Contact().Address.String(),
		RemoteSeq: invite.CSeq().SeqNo, Peer: peerOf(invite), Channels: channels, Version: 1, Unacked: true,
	}
	d.Peer.Source = netip.AddrPort{}
	for _, h := range invite.Headers() {
		if hop, ok := h.(*sip.RecordRouteHeader); ok {
			d.Route = append(d.Route, hop.Address.String())
		}
	}
	return d
}

// requestID names the INVITE that began d, whatever way it came by (RFC 3261 §8.2.2.2).
func (d *dialog) requestID() string {
	return fmt.Sprintf("sip-%x", sha256.Sum256(fmt.Appendf(nil, "%q %q %d", d.CallID, d.RemoteTag, d.RemoteSeq)))
}

// owns reports whether r, whose To tag led to d, is of this dialog.
func (d *dialog) owns(r *sip.Request) bool {
	return r.CallID().Value() == d.CallID && tagOf(r.From().Params) == d.RemoteTag
}

func (d *dialog) encode() []byte {
	data, _ := json.Marshal(d) // no field can fail
	return append([]byte(dialogFormat), data...)
}

// decodeDialog returns nil for the data of a session that SIP did not open.
func decodeDialog(data []byte) *dialog {
	var d dialog
	data, marked := bytes.CutPrefix(data, []byte(dialogFormat))
	if !marked || json.Unmarshal(data, &d) != nil || d.check() != nil {
		return nil
	}
	return &d
}

// check refuses a dialog whose text could not stand in a header.
func (d *dialog) check() error {
	for _, text := range append([]string{d.CallID, d.Local, d.Remote, d.RemoteTag, d.Target}, d.Route...) {
		if !visible(text) {
			return refuse(sip.StatusBadRequest, "%.80q must be printable ASCII without spaces", text)
		}
	}
	if d.Peer.Transport != udp && d.Peer.Transport != tcp {
		return refuse(sip.StatusBadRequest, "the transport must be UDP or TCP")
	}
	return nil
}

// admit refuses a dialog that could not be kept.
func (d *dialog) admit() error {
	if size := len(d.encode()); size > maxDialog-dialogGrowth {
		return refuse(sip.StatusMessageTooLarge, "the dialog's ids, route and media lines take %d bytes, and may take %d", size, maxDialog-dialogGrowth)
	}
	return d.check()
}

func visible(text string) bool {
	return text != "" && !strings.ContainsFunc(text, func(r rune) bool { return r <= ' ' || r > '~' })
}

// nextHop is where a request for uri goes: to uri if that is a peer's address, and otherwise to
// the peer that we last heard from. Names are not looked up.
func (d *dialog) nextHop(uri sip.Uri, peers Peers) (transport string, to netip.AddrPort) {
	ip, err := netip.ParseAddr(strings.Trim(uri.Host, "[]"))
	if err != nil || !peers.has(ip) {
		return d.Peer.Transport, d.Peer.Listens
	}
	if transport = strings.ToUpper(uri.UriParams.GetOr("transport", "")); transport != udp && transport != tcp {
		transport = d.Peer.Transport
	}
	return transport, netip.AddrPortFrom(ip.Unmap(), portOr5060(uri.Port))
}
