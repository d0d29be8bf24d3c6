package certs

import (
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

const uriScheme = "optcommit"

// Role says what a certificate's holder may do.
type Role string

// The roles.
const (
	RoleMember      Role = "member"      // serves clients and speaks Raft
	RoleParticipant Role = "participant" // runs transactions, and votes under its names
	RoleAdmin       Role = "admin"       // inspects and repairs the cluster
)

func (r Role) check() error {
	if r != RoleMember && r != RoleParticipant && r != RoleAdmin {
		return fmt.Errorf("unknown role %q: want member, participant or admin", string(r))
	}
	return nil
}

// Claims is what a certificate says of its holder.
type Claims struct {
	Role     Role
	Names    []string
	NotAfter time.Time
}

// Allows reports whether the holder may act under name.
func (c Claims) Allows(name string) bool {
	return slices.Contains(c.Names, name) || slices.Contains(c.Names, "*")
}

// covers refuses a renewal that allows less. Messages sent under the old claims
// may be repeated, and one that is refused holds up all that follow it.
func (c Claims) covers(old Claims) error {
	if c.Role != old.Role || slices.ContainsFunc(old.Names, func(name string) bool { return !c.Allows(name) }) {
		return fmt.Errorf("the new certificate is for %s %q, and the one in use for %s %q: "+
			"giving up a role or a name takes a restart", c.Role, c.Names, old.Role, old.Names)
	}
	return nil
}

// ClaimsOf reads the role and names from a certificate. It verifies nothing.
func ClaimsOf(cert *x509.Certificate) (Claims, error) {
	c := Claims{NotAfter: cert.NotAfter}
	for _, u := range cert.URIs {
		if u.Scheme != uriScheme {
			continue
		}
		role := Role(strings.ToLower(u.Host))
		if err := role.check(); err != nil {
			return Claims{}, err
		}
		if c.Role != "" && c.Role != role {
			return Claims{}, fmt.Errorf("certificate has two roles, %s and %s", c.Role, role)
		}
		c.Role = role
		if name := strings.TrimPrefix(u.Path, "/"); name != "" {
			c.Names = append(c.Names, name)
		}
	}
	if c.Role == "" {
		return Claims{}, errors.New("certificate has no role: it needs a URI name such as optcommit://participant/NAME")
	}
	return c, nil
}
