package certs

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"net/url"
	"path/filepath"
	"time"

	"github.com/optcommit/optcommit/internal/base/names"
)

const (
	authorityLife = 10 * 365 * 24 * time.Hour
	backdate      = time.Hour // for holders whose clocks run behind
)

// Authority is a certificate authority for one cluster.
type Authority struct {
	cert, key pemFile
	pair      tls.Certificate
}

// NewAuthority makes a self-signed authority that is good for ten years.
func NewAuthority() (*Authority, error) {
	template := &x509.Certificate{
		Subject:               pkix.Name{CommonName: "optcommit authority " + rand.Text()[:8]},
		KeyUsage:              x509.KeyUsageCertSign,
		BasicConstraintsValid: true,
		IsCA:                  true,
		MaxPathLenZero:        true,
	}
	certPEM, keyPEM, err := sign(template, authorityLife, template, nil)
	if err != nil {
		return nil, err
	}
	return parseAuthority(pemFile{caFile, certPEM}, pemFile{caKey, keyPEM})
}

// LoadAuthority reads ca.crt and ca.key from dir.
func LoadAuthority(dir string) (*Authority, error) {
	var files [2]pemFile
	for i, name := range []string{caFile, caKey} {
		var err error
		if files[i], err = readPEM(filepath.Join(dir, name)); err != nil {
			return nil, fmt.Errorf("read the authority: %w", err)
		}
	}
	return parseAuthority(files[0], files[1])
}

func parseAuthority(cert, key pemFile) (*Authority, error) {
	pair, err := keyPair(cert, key)
	if err != nil {
		return nil, fmt.Errorf("read the authority: %w", err)
	}
	cert.text, key.text = cert.trimmed(), key.trimmed()
	return &Authority{cert: cert, key: key, pair: pair}, nil
}

// Save writes ca.crt and ca.key into dir, replacing any that exist.
func (a *Authority) Save(dir string) error {
	return errors.Join(save(dir, caKey, a.key.text, 0o600), save(dir, caFile, a.cert.text, 0o644))
}

// Issue makes an identity with a fresh key. The name "*" allows any name. A
// participant with no names can initiate transactions, but serve no store.
func (a *Authority) Issue(role Role, validFor time.Duration, holder ...string) (*Identity, error) {
	if err := role.check(); err != nil {
		return nil, err
	}
	subject := string(role)
	if len(holder) > 0 {
		subject += " " + holder[0]
	}
	template := &x509.Certificate{
		Subject:     pkix.Name{CommonName: subject},
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
	}
	for _, name := range holder {
		if err := names.Check(name); err != nil && name != "*" {
			return nil, err
		}
		template.URIs = append(template.URIs, &url.URL{Scheme: uriScheme, Host: string(role), Path: "/" + name})
	}
	if len(holder) == 0 {
		template.URIs = []*url.URL{{Scheme: uriScheme, Host: string(role)}}
	}
	if role == RoleMember {
		template.DNSNames = []string{memberDNSName}
		template.ExtKeyUsage = append(template.ExtKeyUsage, x509.ExtKeyUsageServerAuth)
	}
	certPEM, keyPEM, err := sign(template, validFor, a.pair.Leaf, a.pair.PrivateKey)
	if err != nil {
		return nil, err
	}
	m, err := parse(a.cert, pemFile{"the new certificate", certPEM}, pemFile{"the new key", keyPEM})
	if err != nil {
		return nil, err
	}
	return &Identity{current: m}, nil
}

// sign certifies a new key. With no parentKey, the new key signs for itself.
func sign(
	template *x509.Certificate, life time.Duration, parent *x509.Certificate, parentKey crypto.PrivateKey,
) (certPEM, keyPEM []byte, err error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, nil, err
	}
	if parentKey == nil {
		parentKey = key
	}
	template.NotBefore, template.NotAfter = time.Now().Add(-backdate), time.Now().Add(life)
	certDER, err := x509.CreateCertificate(rand.Reader, template, parent, key.Public(), parentKey)
	if err != nil {
		return nil, nil, err
	}
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return nil, nil, err
	}
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certDER}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}), nil
}
