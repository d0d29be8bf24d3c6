package main

import (
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/internal/names"
	"github.com/optcommit/optcommit/internal/textfile"
)

const (
	day         = 24 * time.Hour
	defaultDays = 365
	maxDays     = 3650 // the life of an authority
)

// certsCmd keeps an authority in dir/ca, and what it issues in dir/ROLE/NAME.
type certsCmd struct {
	dir    string
	days   int
	stores []string
	out    io.Writer
}

func certsCommand() *cobra.Command {
	c := new(certsCmd)
	sub := func(use, short string, args cobra.PositionalArgs, run func([]string) error) *cobra.Command {
		return &cobra.Command{Use: use, Short: short, Args: args, RunE: func(cmd *cobra.Command, args []string) error {
			c.out = cmd.OutOrStdout()
			return run(args)
		}}
	}
	issuing := func(role certs.Role, short string) *cobra.Command {
		return sub(string(role)+" NAME...", short, cobra.MinimumNArgs(1), func(holders []string) error { return c.issue(role, holders) })
	}
	ca := sub("ca", "Make the cluster's certificate authority, in DIR/ca", cobra.NoArgs, func([]string) error { return c.makeAuthority() })
	member := issuing(certs.RoleMember, "Issue a certificate to each member, in DIR/member/NAME")
	admin := issuing(certs.RoleAdmin, "Issue a certificate to each operator, in DIR/admin/NAME")
	participant := issuing(certs.RoleParticipant, "Issue a certificate to each application, in DIR/participant/NAME")
	participant.Flags().StringSliceVar(&c.stores, "stores", nil, "participant `names` under which it may vote: '*' for any, '' to initiate only (default: NAME)")
	renew := sub("renew DIRECTORY...", "Replace certificates and their keys, keeping role and names", cobra.MinimumNArgs(1), c.renew)
	show := sub("show DIRECTORY...", "Check credentials, and print their role, names and expiry", cobra.MinimumNArgs(1), c.show)
	for _, cmd := range []*cobra.Command{ca, member, admin, participant, renew} {
		cmd.Flags().StringVar(&c.dir, "dir", "certs", "`DIR`, which holds the authority and what it issues")
		if cmd != ca {
			cmd.Flags().IntVar(&c.days, "days", defaultDays, "how long a certificate is good for")
		}
	}
	return commandGroup("certs", "Make, renew and check certificates", ca, member, participant, admin, renew, show)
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

func (c *certsCmd) makeAuthority() error {
	dir := filepath.Join(c.dir, "ca")
	if holdsAny(dir, "ca.crt", "ca.key") {
		return fmt.Errorf("%s already holds an authority, and a new one would not know its certificates: choose another --dir", dir)
	}
	authority, err := certs.NewAuthority()
	if err != nil {
		return err
	}
	if err := authority.Save(dir); err != nil {
		return err
	}
	fmt.Fprintf(c.out, "%s: authority, good for ten years; keep ca.key secret, and off the members\n", dir)
	return nil
}

func (c *certsCmd) authority() (*certs.Authority, error) {
	if c.days < 1 || c.days > maxDays {
		return nil, fmt.Errorf("--days is %d: want 1 to %d", c.days, maxDays)
	}
	authority, err := certs.LoadAuthority(filepath.Join(c.dir, "ca"))
	if errors.Is(err, fs.ErrNotExist) {
		err = fmt.Errorf("%w (run \"commitsrv certs ca\" first, or set --dir)", err)
	}
	return authority, err
}

func (c *certsCmd) issue(role certs.Role, holders []string) error {
	authority, err := c.authority()
	if err != nil {
		return err
	}
	for _, holder := range holders {
		if err := names.Check(holder); err != nil {
			return err
		}
		if dir := filepath.Join(c.dir, string(role), holder); holdsAny(dir, "tls.crt", "tls.key") {
			return fmt.Errorf("%s already holds a certificate: use \"commitsrv certs renew\", or remove it", dir)
		}
	}
	for _, holder := range holders {
		allowed := []string{holder}
		if c.stores != nil {
			allowed = nil
			for _, store := range c.stores {
				allowed = append(allowed, strings.TrimSpace(store))
			}
		}
		identity, err := authority.Issue(role, time.Duration(c.days)*day, allowed...)
		if err == nil {
			err = c.save(identity, filepath.Join(c.dir, string(role), holder))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (c *certsCmd) renew(dirs []string) error {
	authority, err := c.authority()
	if err != nil {
		return err
	}
	for _, dir := range dirs {
		identity, err := reissue(authority, dir, time.Duration(c.days)*day)
		if err == nil {
			err = c.save(identity, dir)
		}
		if err != nil {
			return fmt.Errorf("renew %s: %w", dir, err)
		}
	}
	return nil
}

// reissue reads the old certificate without judging it, since it may have expired.
func reissue(authority *certs.Authority, dir string, life time.Duration) (*certs.Identity, error) {
	chain, err := readCertificates(filepath.Join(dir, "tls.crt"))
	if err != nil {
		return nil, err
	}
	trusted, err := readCertificates(filepath.Join(dir, "ca.crt"))
	if err != nil {
		return nil, err
	}
	claims, err := certs.ClaimsOf(chain[0])
	if err != nil {
		return nil, err
	}
	identity, err := authority.Issue(claims.Role, life, claims.Names...)
	if err != nil {
		return nil, err
	}
	for _, ca := range trusted {
		if identity.TLSConfig().Certificates[0].Leaf.CheckSignatureFrom(ca) == nil {
			return identity, nil
		}
	}
	return nil, errors.New("its ca.crt does not list the authority in --dir, so the cluster would refuse the new certificate")
}

func readCertificates(path string) (all []*x509.Certificate, err error) {
	text, err := os.ReadFile(path)
	if err == nil {
		text, err = textfile.Decode(text)
	}
	if err != nil {
		return nil, err
	}
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		if cert, err := x509.ParseCertificate(block.Bytes); err == nil {
			all = append(all, cert)
		}
	}
	if all == nil {
		return nil, fmt.Errorf("%s holds no PEM certificate", path)
	}
	return all, nil
}

func (c *certsCmd) show(dirs []string) (failures error) {
	for _, dir := range dirs {
		if identity, err := certs.Load(dir); err != nil {
			failures = errors.Join(failures, err)
		} else {
			c.describe(identity, dir)
		}
	}
	return failures
}

func (c *certsCmd) save(identity *certs.Identity, dir string) error {
	if err := identity.Save(dir); err != nil {
		return err
	}
	c.describe(identity, dir)
	return nil
}

func (c *certsCmd) describe(identity *certs.Identity, dir string) {
	claims := identity.Claims()
	holder := strings.Join(claims.Names, ", ")
	if holder == "" {
		holder = "with no names"
	}
	fmt.Fprintf(c.out, "%s: %s %s, good until %s\n", dir, claims.Role, holder, claims.NotAfter.UTC().Format(time.RFC3339))
}
