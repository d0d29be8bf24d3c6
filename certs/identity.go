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
	"crypto/tls"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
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
	var files [3]pemFile
	for i, path := range id.paths {
		var err error
		if files[i], err = readPEM(path); err != nil {
			return fmt.Errorf("read credentials: %w", err)
		}
	}
	ca, cert, key := files[0], files[1], files[2]
	id.mu.Lock()
	defer id.mu.Unlock()
	old := id.current
	if old != nil && old.ca.equal(ca) && old.cert.equal(cert) && old.key.equal(key) {
		return nil
	}
	m, err := parse(ca, cert, key)
	if err != nil {
		return err
	}
	if old != nil {
		if err := m.claims.covers(old.claims); err != nil {
			return cert.errorf("%w", err)
		}
	}
	id.current = m
	return nil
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
	return errors.Join(
		save(dir, caFile, m.ca.text, 0o644), save(dir, keyFile, m.key.text, 0o600), save(dir, certFile, m.cert.text, 0o644))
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
