package certs

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"time"
)

// material is one set of credentials that was valid when it was read. It never changes.
type material struct {
	ca, cert, key pemFile
	roots         *x509.CertPool
	pair          tls.Certificate
	claims        Claims
}

func parse(ca, cert, key pemFile) (*material, error) {
	m := &material{ca: ca, cert: cert, key: key, roots: x509.NewCertPool()}
	trusted, err := ca.certificates()
	if err != nil {
		return nil, err
	}
	for _, c := range trusted {
		m.roots.AddCert(c)
	}
	if m.pair, err = keyPair(cert, key); err != nil {
		return nil, err
	}
	leaf := m.pair.Leaf
	if m.claims, err = ClaimsOf(leaf); err != nil {
		return nil, cert.errorf("%w", err)
	}
	if err := checkDates("certificate", leaf); err != nil {
		return nil, cert.errorf("%w", err)
	}
	opts := x509.VerifyOptions{
		Roots: m.roots, Intermediates: x509.NewCertPool(), KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
	}
	for _, der := range m.pair.Certificate[1:] {
		c, err := x509.ParseCertificate(der)
		if err != nil {
			return nil, cert.errorf("an intermediate certificate cannot be read: %w", err)
		}
		opts.Intermediates.AddCert(c)
	}
	chains, err := leaf.Verify(opts)
	if err != nil {
		return nil, m.explain(err, trusted)
	}
	m.claims.NotAfter = lastDay(chains)
	if m.claims.Role == RoleMember {
		opts.DNSName, opts.KeyUsages = memberDNSName, []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}
		if _, err := leaf.Verify(opts); err != nil {
			return nil, cert.errorf("a member's certificate must be good for a server named %s: %w", memberDNSName, err)
		}
	}
	return m, nil
}

func checkDates(what string, c *x509.Certificate) error {
	if now := time.Now(); now.After(c.NotAfter) || now.Before(c.NotBefore) {
		return fmt.Errorf("%s has expired or is not yet valid: it is good from %s to %s, and this machine's clock says %s",
			what, c.NotBefore.Format(time.RFC3339), c.NotAfter.Format(time.RFC3339), now.UTC().Format(time.RFC3339))
	}
	return nil
}

// explain says why no chain leads from the certificate to a trusted authority.
func (m *material) explain(failure error, trusted []*x509.Certificate) error {
	invalid, isInvalid := errors.AsType[x509.CertificateInvalidError](failure)
	switch {
	case isInvalid && invalid.Reason == x509.Expired && slices.ContainsFunc(trusted, invalid.Cert.Equal):
		return m.ca.errorf("%w", checkDates("the authority", invalid.Cert))
	case isInvalid && invalid.Reason == x509.Expired:
		return m.cert.errorf("%w", checkDates("an intermediate certificate", invalid.Cert))
	case isInvalid && invalid.Reason == x509.IncompatibleUsage:
		return m.cert.errorf("%w: every role needs the extended key usage clientAuth", failure)
	case isInvalid:
		return m.cert.errorf("%w", failure)
	}
	if err := errors.Join(m.ca.checkBlocks(), m.cert.checkBlocks()); err != nil {
		return err
	}
	if !slices.ContainsFunc(trusted, func(c *x509.Certificate) bool { return c.IsCA }) {
		return m.ca.errorf("it holds the certificate of %q, which is not an authority", trusted[0].Subject)
	}
	return m.cert.errorf("%w: its issuer is %q, so %s is from another cluster, or an intermediate certificate is missing",
		failure, m.pair.Leaf.Issuer, m.ca.path)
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
