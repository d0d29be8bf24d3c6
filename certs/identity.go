// Package certs makes and loads the certificates with which members,
// participants and operators prove who they are. All traffic is under mutual
// TLS; there is no other mode.
//
// A certificate states its holder's role and names as URI subject alternative
// names, so any certificate authority can issue one:
//
//	optcommit://member/m1          also needs the DNS name "member.optcommit"
//	optcommit://participant/orders one URI for each name; "*" allows any
//	optcommit://admin/ops
//
// A directory of credentials holds ca.crt, tls.crt and tls.key, in PEM.
package certs

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/optcommit/optcommit/internal/textfile"
)

const (
	caFile   = "ca.crt"
	caKey    = "ca.key"
	certFile = "tls.crt"
	keyFile  = "tls.key"

	// memberDNSName is verified in place of a host name, so that members can
	// move without new certificates.
	memberDNSName = "member.optcommit"
)

// Identity is a certificate, its key and the authorities that it trusts. One
// that was loaded from files follows them: each new connection uses the newest
// contents that are valid. A renewal must keep the role and the names.
type Identity struct {
	paths []string // authority, certificate, key; nil if issued in memory

	mu      sync.Mutex
	current *material
}

type material struct {
	pem    [3][]byte // in the order of paths
	roots  *x509.CertPool
	pair   tls.Certificate
	claims Claims
}

// Load reads ca.crt, tls.crt and tls.key from dir.
func Load(dir string) (*Identity, error) {
	return LoadFiles(filepath.Join(dir, caFile), filepath.Join(dir, certFile), filepath.Join(dir, keyFile))
}

// LoadFiles reads the trusted authorities, a certificate chain and its key.
func LoadFiles(ca, cert, key string) (*Identity, error) {
	id := &Identity{paths: []string{ca, cert, key}}
	if err := id.Reload(); err != nil {
		return nil, err
	}
	return id, nil
}

// Reload reads the files again. If they are not valid, the identity stays as it
// was and the error says why. Connections do this by themselves; call it to
// learn of a bad renewal before the old certificate expires.
func (id *Identity) Reload() error {
	if id.paths == nil {
		return nil
	}
	var pem [3][]byte
	for i, path := range id.paths {
		var err error
		if pem[i], err = readPEM(path); err != nil {
			return fmt.Errorf("read credentials: %w", err)
		}
	}
	id.mu.Lock()
	defer id.mu.Unlock()
	if c := id.current; c != nil && bytes.Equal(c.pem[0], pem[0]) && bytes.Equal(c.pem[1], pem[1]) && bytes.Equal(c.pem[2], pem[2]) {
		return nil
	}
	m, err := parse(pem)
	if err == nil && id.current != nil {
		err = m.claims.covers(id.current.claims)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", id.paths[1], err)
	}
	id.current = m
	return nil
}

func readPEM(path string) ([]byte, error) {
	text, err := textfile.Read(path)
	if err == nil && !bytes.Contains(text, []byte("-----BEGIN ")) {
		return nil, fmt.Errorf("%s is empty, or not in PEM", path)
	}
	return text, err
}

func parse(pem [3][]byte) (*material, error) {
	m := &material{pem: pem, roots: x509.NewCertPool()}
	if !m.roots.AppendCertsFromPEM(trimLines(pem[0])) {
		return nil, errors.New("the authority's file holds no PEM certificate")
	}
	var err error
	if m.pair, err = tls.X509KeyPair(trimLines(pem[1]), trimLines(pem[2])); err != nil {
		return nil, err
	}
	leaf := m.pair.Leaf
	if m.claims, err = ClaimsOf(leaf); err != nil {
		return nil, err
	}
	if now := time.Now(); now.After(leaf.NotAfter) || now.Before(leaf.NotBefore) {
		return nil, fmt.Errorf("certificate has expired or is not yet valid: it is good from %s to %s, and this machine's clock says %s",
			leaf.NotBefore.Format(time.RFC3339), leaf.NotAfter.Format(time.RFC3339), now.UTC().Format(time.RFC3339))
	}
	opts := x509.VerifyOptions{Roots: m.roots, Intermediates: x509.NewCertPool(), KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}}
	for _, der := range m.pair.Certificate[1:] {
		c, err := x509.ParseCertificate(der)
		if err != nil {
			return nil, err
		}
		opts.Intermediates.AddCert(c)
	}
	chains, err := leaf.Verify(opts)
	if err != nil {
		return nil, err
	}
	m.claims.NotAfter = lastDay(chains)
	if m.claims.Role == RoleMember {
		opts.DNSName, opts.KeyUsages = memberDNSName, []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}
		if _, err := leaf.Verify(opts); err != nil {
			return nil, fmt.Errorf("a member's certificate must be good for a server named %s: %w", memberDNSName, err)
		}
	}
	return m, nil
}

// lastDay is when the last chain breaks: an authority can expire before its leaf.
func lastDay(chains [][]*x509.Certificate) (last time.Time) {
	for _, chain := range chains {
		end := slices.MinFunc(chain, func(a, b *x509.Certificate) int { return a.NotAfter.Compare(b.NotAfter) }).NotAfter
		if end.After(last) {
			last = end
		}
	}
	return last
}

// trimLines forgives the indentation that PEM picks up when it is pasted.
func trimLines(text []byte) []byte {
	var out []byte
	for line := range bytes.Lines(text) {
		out = append(append(out, bytes.TrimSpace(line)...), '\n')
	}
	return out
}

// latest keeps the last valid material while a renewal is half written.
func (id *Identity) latest() *material {
	_ = id.Reload()
	id.mu.Lock()
	defer id.mu.Unlock()
	return id.current
}

// Claims returns what the certificate says of its holder. NotAfter allows for
// an authority that expires sooner.
func (id *Identity) Claims() Claims { return id.latest().claims }

// TLSConfig returns a configuration for one handshake, on either side: the
// server must be a member, and the client must hold a trusted certificate.
func (id *Identity) TLSConfig() *tls.Config {
	m := id.latest()
	return &tls.Config{
		MinVersion:             tls.VersionTLS13,
		Certificates:           []tls.Certificate{m.pair},
		RootCAs:                m.roots,
		ServerName:             memberDNSName,
		ClientCAs:              m.roots,
		ClientAuth:             tls.RequireAndVerifyClientCert,
		SessionTicketsDisabled: true,
	}
}

// Save writes ca.crt, tls.crt and tls.key into dir, replacing any that exist.
func (id *Identity) Save(dir string) error {
	m := id.latest()
	return errors.Join(save(dir, caFile, m.pem[0], 0o644), save(dir, keyFile, m.pem[2], 0o600), save(dir, certFile, m.pem[1], 0o644))
}

// save replaces a file in one step, so that no reader sees half of it.
func save(dir, name string, data []byte, mode os.FileMode) error {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	f, err := os.CreateTemp(dir, name+".*")
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	if err = errors.Join(err, f.Chmod(mode), f.Sync(), f.Close()); err == nil {
		err = os.Rename(f.Name(), filepath.Join(dir, name))
	}
	if err != nil {
		_ = os.Remove(f.Name())
	}
	return err
}
