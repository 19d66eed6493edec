package pki

import (
	"crypto/x509"
	"os"
	"testing"

	"github.com/spancast/spancast/internal/role"
	"github.com/spancast/spancast/internal/testtool"
)

func TestARenewalKeepsTheHostsUnlessItNamesOthers(t *testing.T) {
	d := Dir(t.TempDir())
	names := func(host string) bool {
		id, err := d.Load(role.Etcd)
		testtool.Must(t, err)
		return id.Certificate().Leaf.VerifyHostname(host) == nil
	}
	testtool.Must(t, d.Init([]string{"etcd.cdn.test", "192.0.2.7"}))
	if testtool.Must(t, d.Init(nil)); !names("etcd.cdn.test") || !names("192.0.2.7") {
		t.Error("a host has gone")
	}
	if testtool.Must(t, d.Init([]string{"new.cdn.test"})); names("etcd.cdn.test") || !names("new.cdn.test") {
		t.Error("the hosts were not replaced")
	}
}

func TestFilesThatPeersWouldRefuseAreRefusedAtOnce(t *testing.T) {
	reissue := func(d, signer Dir, uses ...x509.ExtKeyUsage) error {
		ca, err := loadPair(signer.CAFile(), signer.file("ca.key"))
		testtool.Must(t, err)
		return issue(&x509.Certificate{ExtKeyUsage: uses}, "cdf", year, ca, d.CertFile(role.CDF), d.KeyFile(role.CDF))
	}
	other := Dir(t.TempDir())
	testtool.Must(t, other.Init(nil))
	for cause, spoil := range map[string]func(Dir) error{
		"serverAuth and clientAuth": func(d Dir) error { return reissue(d, d, x509.ExtKeyUsageServerAuth) },
		"extended key usage":        func(d Dir) error { return reissue(d, d, x509.ExtKeyUsageClientAuth) },
		"intermediates":             func(d Dir) error { return reissue(d, other) },
		"must be PEM":               func(d Dir) error { return os.WriteFile(d.CAFile(), []byte("0\x82\x01\x00\xa0"), 0o600) },
		"encrypted key": func(d Dir) error {
			return os.WriteFile(d.KeyFile(role.CDF), []byte("-----BEGIN ENCRYPTED PRIVATE KEY-----\n"), 0o600)
		},
	} {
		d := Dir(t.TempDir())
		testtool.Must(t, d.Init(nil))
		testtool.Must(t, spoil(d))
		_, err := d.Load(role.CDF)
		testtool.WantError(t, err, cause)
	}
}
