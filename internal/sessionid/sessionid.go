// Package sessionid makes and checks session ids. An id is signed and names its cluster and
// asset, so that any replica can route a request about it.
package sessionid

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"strings"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/fault"
)

// An id is this, in base64url: the version, the nonce, CLUSTER/SERVICE/ID, and a MAC of those.
const (
	version   = 1
	nonceSize = 12
	macSize   = 12
)

var encoding = base64.RawURLEncoding.Strict()

// Key signs ids. The whole CDN shares one.
type Key []byte

// NewKey returns a random key.
func NewKey() Key { return random(sha256.Size) }

// Claims is what an id says.
type Claims struct {
	Cluster string
	Asset   asset.Key
}

// Mint returns an id. It is unique when retryKey is empty, and otherwise depends only on the
// arguments, so that any replica gives a retry the same id.
func (k Key) Mint(c Claims, retryKey string) string {
	claims := c.Cluster + "/" + c.Asset.String()
	nonce := random(nonceSize)
	if retryKey != "" {
		nonce = k.mac([]byte("nonce/" + claims + "/" + retryKey))[:nonceSize]
	}
	body := append(append([]byte{version}, nonce...), claims...)
	return encoding.EncodeToString(append(body, k.mac(body)[:macSize]...))
}

// Check returns what a genuine id says, and fault.UnknownSession for any other text.
func (k Key) Check(id string) (Claims, error) {
	raw, err := encoding.DecodeString(id)
	// The decoder skips line breaks, which the length gives away.
	if err == nil && len(k) > 0 && len(raw) > 1+nonceSize+macSize && raw[0] == version && encoding.EncodedLen(len(raw)) == len(id) {
		body, mac := raw[:len(raw)-macSize], raw[len(raw)-macSize:]
		parts := strings.Split(string(body[1+nonceSize:]), "/")
		if hmac.Equal(mac, k.mac(body)[:macSize]) && len(parts) == 3 {
			return Claims{parts[0], asset.Key{Service: parts[1], ID: parts[2]}}, nil
		}
	}
	return Claims{}, fault.New(fault.UnknownSession, "this CDN gave out no such session id")
}

// AtPartner returns the id by which IPTV platforms know a session in a partner CDN. No id of our
// own has a dot.
func AtPartner(partner, id string) string { return partner + "." + id }

// CutPartner undoes AtPartner. The partner is empty for any other id.
func CutPartner(id string) (partner, there string) {
	if partner, there, found := strings.Cut(id, "."); found {
		return partner, there
	}
	return "", id
}

// Fingerprint tells one CDN from another, and nothing of the key.
func (k Key) Fingerprint() string {
	return encoding.EncodeToString(k.mac([]byte("fingerprint"))[:macSize])
}

func (k Key) mac(message []byte) []byte {
	h := hmac.New(sha256.New, k)
	h.Write(message)
	return h.Sum(nil)
}

func random(size int) []byte {
	b := make([]byte, size)
	rand.Read(b)
	return b
}
