package certs_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/binary"
	"encoding/pem"
	"errors"
	"io"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/optcommit/optcommit/certs"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Errorf("got %v, want an error with %q", err, part)
		}
	}
}

// handshake returns what the server learns of the client.
func handshake(client, server *certs.Identity) (certs.Claims, error) {
	near, far := net.Pipe()
	c, s := tls.Client(near, client.TLSConfig()), tls.Server(far, server.TLSConfig())
	_ = near.SetDeadline(time.Now().Add(5 * time.Second))
	dialled := make(chan error)
	go func() {
		err := c.Handshake()
		_, _ = io.Copy(io.Discard, near) // a pipe has no buffer for the server's alert
		dialled <- err
	}()
	err := s.Handshake()
	_ = far.Close()
	if err = errors.Join(err, <-dialled); err != nil {
		return certs.Claims{}, err
	}
	return certs.ClaimsOf(s.ConnectionState().PeerCertificates[0])
}

// foreign is a certificate made without this package, as an operator's own
// authority would make it.
type foreign struct {
	cert *x509.Certificate
	key  *ecdsa.PrivateKey
}

func (parent *foreign) sign(template *x509.Certificate) *foreign {
	f := &foreign{template, must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader))}
	if parent == nil {
		parent = f
	}
	template.Subject = pkix.Name{CommonName: rand.Text()}
	template.NotBefore, template.NotAfter = time.Now(), time.Now().Add(time.Hour)
	der := must(x509.CreateCertificate(rand.Reader, template, parent.cert, f.key.Public(), parent.key))
	f.cert = must(x509.ParseCertificate(der))
	return f
}

func (parent *foreign) authority() *foreign {
	return parent.sign(&x509.Certificate{IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign})
}

func (parent *foreign) leaf(usage []x509.ExtKeyUsage, names ...string) *foreign {
	template := &x509.Certificate{ExtKeyUsage: usage}
	for _, name := range names {
		if strings.Contains(name, "://") {
			template.URIs = append(template.URIs, must(url.Parse(name)))
		} else {
			template.DNSNames = append(template.DNSNames, name)
		}
	}
	return parent.sign(template)
}

var (
	clientOnly = []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}
	bothSides  = []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth, x509.ExtKeyUsageServerAuth}
)

func load(t *testing.T, root *foreign, chain ...*foreign) (*certs.Identity, error) {
	encode := func(list ...*foreign) (text []byte) {
		for _, f := range list {
			text = append(text, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: f.cert.Raw})...)
		}
		return text
	}
	dir := t.TempDir()
	key := pem.EncodeToMemory(&pem.Block{Type: "EC PRIVATE KEY", Bytes: must(x509.MarshalECPrivateKey(chain[0].key))})
	for name, text := range map[string][]byte{"ca.crt": encode(root), "tls.crt": encode(chain...), "tls.key": key} {
		check(t, os.WriteFile(filepath.Join(dir, name), text, 0o600))
	}
	return certs.Load(dir)
}

func TestAnOperatorsAuthorityWorksThroughAnIntermediate(t *testing.T) {
	root := (*foreign)(nil).authority()
	middle := root.authority()
	server := must(load(t, root, middle.leaf(bothSides, "optcommit://member/m1", "member.optcommit"), middle))
	leaf := middle.leaf(clientOnly, "spiffe://example.org/app", "optcommit://participant/orders",
		"optcommit://Participant/stock")
	claims, err := handshake(must(load(t, root, leaf, middle)), server)
	if err != nil || claims.Role != certs.RoleParticipant || !slices.Equal(claims.Names, []string{"orders", "stock"}) {
		t.Errorf("the server saw %+v, %v", claims, err)
	}
	_, err = load(t, root, leaf)
	wantError(t, err, "tls.crt", "unknown authority")
}

func TestUnfitCertificatesAreNamedWhenLoaded(t *testing.T) {
	root := (*foreign)(nil).authority()
	for want, leaf := range map[string]*foreign{
		"has no role":            root.leaf(clientOnly, "orders.example.org"),
		`unknown role "root"`:    root.leaf(clientOnly, "optcommit://root/x"),
		"two roles":              root.leaf(clientOnly, "optcommit://participant/x", "optcommit://admin/x"),
		"named member.optcommit": root.leaf(bothSides, "optcommit://member/m1"),
		"incompatible key usage": root.leaf(clientOnly, "optcommit://member/m1", "member.optcommit"),
		"unknown authority":      (*foreign)(nil).authority().leaf(clientOnly, "optcommit://admin/x"),
	} {
		_, err := load(t, root, leaf)
		wantError(t, err, "tls.crt", want)
	}
}

func TestHandshakeNeedsAMemberAndOneAuthority(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ours, theirs := must(certs.NewAuthority()), must(certs.NewAuthority())
		member, admin := must(ours.Issue(certs.RoleMember, time.Hour, "m1")),
			must(ours.Issue(certs.RoleAdmin, time.Hour, "ops"))
		if claims, err := handshake(admin, member); err != nil || claims.Role != certs.RoleAdmin {
			t.Errorf("got %+v, %v", claims, err)
		}
		_, err := handshake(member, admin)
		wantError(t, err, "member.optcommit")
		_, err = handshake(must(theirs.Issue(certs.RoleAdmin, time.Hour, "ops")), member)
		wantError(t, err, "unknown authority")
	})
}

func TestExpiryNamesTheClock(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		check(t, must(must(certs.NewAuthority()).Issue(certs.RoleAdmin, time.Hour, "ops")).Save(dir))
		time.Sleep(2 * time.Hour)
		_, err := certs.Load(dir)
		wantError(t, err, "expired", "to 2000-01-01T01:00:00Z", "clock says 2000-01-01T02:00:00Z")
	})
}

// Warnings of expiry go by the certificate's date, so that must be the real one.
func TestExpiryIsThatOfTheWholeChain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		authority, born := must(certs.NewAuthority()), time.Now()
		time.Sleep(3649 * 24 * time.Hour)
		got := must(authority.Issue(certs.RoleMember, 365*24*time.Hour, "m1")).Claims().NotAfter
		if want := born.Add(3650 * 24 * time.Hour); !got.Equal(want) {
			t.Errorf("good until %v, want %v", got, want)
		}
	})
}

func TestRenewalIsPickedUpAndABadOneIsNot(t *testing.T) {
	authority, dir := must(certs.NewAuthority()), t.TempDir()
	server := must(authority.Issue(certs.RoleMember, time.Hour, "m1"))
	check(t, must(authority.Issue(certs.RoleParticipant, time.Hour, "old")).Save(dir))
	identity, oldKey := must(certs.Load(dir)), must(os.ReadFile(filepath.Join(dir, "tls.key")))
	presents := func(name string) {
		t.Helper()
		if claims, err := handshake(identity, server); err != nil || !claims.Allows(name) {
			t.Errorf("the server saw %+v, %v; want %s", claims, err, name)
		}
	}
	presents("old")
	check(t, must(authority.Issue(certs.RoleParticipant, time.Hour, "old", "new")).Save(dir))
	presents("new")

	for _, less := range []*certs.Identity{
		must(authority.Issue(certs.RoleParticipant, time.Hour, "old")),
		must(authority.Issue(certs.RoleAdmin, time.Hour, "*")),
	} {
		check(t, less.Save(dir))
		wantError(t, identity.Reload(), "giving up a role or a name takes a restart")
		presents("new")
	}

	check(t, os.WriteFile(filepath.Join(dir, "tls.key"), oldKey, 0o600))
	wantError(t, identity.Reload(), "does not match")
	presents("new")
	check(t, os.Remove(filepath.Join(dir, "ca.crt")))
	wantError(t, identity.Reload(), "ca.crt")
	presents("new")
}

func TestFilesWorkAsPeopleSaveThem(t *testing.T) {
	for name, mangle := range map[string]func(string) []byte{
		"BOM and CRLF": func(s string) []byte { return []byte("\ufeff" + strings.ReplaceAll(s, "\n", "\r\n")) },
		"pasted":       func(s string) []byte { return []byte("Bag Attributes\n  " + strings.ReplaceAll(s, "\n", " \n  ")) },
		"UTF-16": func(s string) (raw []byte) {
			for _, r := range "\ufeff" + s {
				raw = binary.LittleEndian.AppendUint16(raw, uint16(r))
			}
			return raw
		},
	} {
		t.Run(name, func(t *testing.T) {
			authority, dir := must(certs.NewAuthority()), t.TempDir()
			check(t, errors.Join(authority.Save(dir), must(authority.Issue(certs.RoleAdmin, time.Hour, "ops")).Save(dir)))
			for _, path := range must(filepath.Glob(filepath.Join(dir, "*"))) {
				if mode := must(os.Stat(path)).Mode(); strings.HasSuffix(path, ".key") && mode != 0o600 &&
					runtime.GOOS != "windows" {
					t.Errorf("%s has mode %v", path, mode)
				}
				check(t, os.WriteFile(path, mangle(string(must(os.ReadFile(path)))), 0o600))
			}
			server := must(must(certs.LoadAuthority(dir)).Issue(certs.RoleMember, time.Hour, "m1"))
			_, err := handshake(must(certs.Load(dir)), server)
			check(t, err)
		})
	}
}

func TestIssueChecksRoleAndNames(t *testing.T) {
	authority := must(certs.NewAuthority())
	_, err := authority.Issue("root", time.Hour, "x")
	wantError(t, err, "unknown role")
	_, err = authority.Issue(certs.RoleParticipant, time.Hour, "../x")
	wantError(t, err, "not valid")
	if !must(authority.Issue(certs.RoleParticipant, time.Hour, "*")).Claims().Allows("any") {
		t.Error("* does not allow any name")
	}
	if none := must(authority.Issue(certs.RoleParticipant, time.Hour)).Claims(); none.Allows("any") || none.Allows("") {
		t.Error("a certificate with no names allows one")
	}
}

func TestEmptyFileIsNamed(t *testing.T) {
	identity := must(must(certs.NewAuthority()).Issue(certs.RoleAdmin, time.Hour))
	for _, name := range []string{"ca.crt", "tls.crt", "tls.key"} {
		dir := t.TempDir()
		check(t, identity.Save(dir))
		check(t, os.WriteFile(filepath.Join(dir, name), nil, 0o600))
		_, err := certs.Load(dir)
		wantError(t, err, name+" is empty")
	}
}
