package main

import (
	"cmp"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"time"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/internal/base/textfile"
)

const (
	day         = 24 * time.Hour
	defaultDays = 365
	maxDays     = 3650 // the life of an authority
)

// certDir keeps an authority in ca, and what that issues in ROLE/NAME.
type certDir string

func (d certDir) ca() string { return filepath.Join(string(d), "ca") }

func (d certDir) of(role certs.Role, holder string) string {
	return filepath.Join(string(d), string(role), holder)
}

func (d certDir) hasAuthority() bool { return holdsAny(d.ca(), "ca.crt", "ca.key") }

func (d certDir) makeAuthority() error {
	if d.hasAuthority() {
		return fmt.Errorf("%s already holds an authority, and a new one would not know its certificates: "+
			"choose another --dir", d.ca())
	}
	authority, err := certs.NewAuthority()
	if err != nil {
		return err
	}
	return authority.Save(d.ca())
}

// holdsAny reports whether one of the files is in dir.
func holdsAny(dir string, files ...string) bool {
	for _, name := range files {
		if _, err := os.Lstat(filepath.Join(dir, name)); err == nil {
			return true
		}
	}
	return false
}

// reissue reads the old certificate without judging it, since it may have expired.
// A life of 0 keeps the old one's.
func reissue(authority *certs.Authority, dir string, life time.Duration) (*certs.Identity, error) {
	chain, err := readCertificates(filepath.Join(dir, "tls.crt"))
	if err != nil {
		return nil, err
	}
	trusted, err := readCertificates(filepath.Join(dir, "ca.crt"))
	if err != nil {
		return nil, err
	}
	old := leafOf(chain)
	claims, err := certs.ClaimsOf(old)
	if err != nil {
		return nil, err
	}
	identity, err := authority.Issue(claims.Role, cmp.Or(life, lifetime(old)), claims.Names...)
	if err != nil {
		return nil, err
	}
	for _, ca := range trusted {
		if identity.TLSConfig().Certificates[0].Leaf.CheckSignatureFrom(ca) == nil {
			return identity, nil
		}
	}
	return nil, errors.New("its ca.crt does not list the authority in --dir, " +
		"so the cluster would refuse the new certificate")
}

// leafOf returns the holder's own certificate.
func leafOf(chain []*x509.Certificate) *x509.Certificate {
	return chain[max(0, slices.IndexFunc(chain, func(c *x509.Certificate) bool { return !c.IsCA }))]
}

// lifetime returns the time for which a certificate was issued. Package certs dates
// its own back by an hour, and other authorities mostly issue whole days.
func lifetime(c *x509.Certificate) time.Duration {
	life := c.NotAfter.Sub(c.NotBefore).Round(time.Minute)
	if life%day != 0 && life > time.Hour {
		life -= time.Hour
	}
	return max(life, time.Minute)
}

// margins are the spaces around the lines of pasted PEM, which package certs accepts too.
var margins = regexp.MustCompile(`(?m)^[\t\p{Zs}]+|[\t\p{Zs}]+$`)

func readCertificates(path string) (all []*x509.Certificate, err error) {
	text, err := textfile.Read(path)
	if err != nil {
		return nil, err
	}
	for block, rest := pem.Decode(margins.ReplaceAll(text, nil)); block != nil; block, rest = pem.Decode(rest) {
		if cert, err := x509.ParseCertificate(block.Bytes); err == nil {
			all = append(all, cert)
		}
	}
	if all == nil {
		return nil, fmt.Errorf("%s holds no PEM certificate", path)
	}
	return all, nil
}
