package main

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/internal/base/names"
	"github.com/optcommit/optcommit/internal/transport"
)

// certsCmd is any one of the commands under certs.
type certsCmd struct {
	dir       certDir
	days      int
	daysGiven bool
	stores    []string
	out       io.Writer
}

func certsCommand() *cobra.Command {
	c := new(certsCmd)
	some := cobra.MinimumNArgs(1)
	sub := func(use, short string, args cobra.PositionalArgs, run func([]string) error) *cobra.Command {
		return &cobra.Command{Use: use, Short: short, Args: args, RunE: func(cmd *cobra.Command, args []string) error {
			c.out, c.daysGiven = cmd.OutOrStdout(), cmd.Flags().Changed("days")
			return run(args)
		}}
	}
	issuing := func(role certs.Role, short string) *cobra.Command {
		cmd := sub(string(role)+" NAME...", short, some, func(holders []string) error { return c.issue(role, holders) })
		cmd.Flags().IntVar(&c.days, "days", defaultDays, "for how many days a certificate is good")
		return cmd
	}
	ca := sub("ca", "Make the cluster's certificate authority, in DIR/ca", cobra.NoArgs,
		func([]string) error { return c.makeAuthority() })
	member := issuing(certs.RoleMember, "Issue a certificate to each member, in DIR/member/NAME")
	admin := issuing(certs.RoleAdmin, "Issue a certificate to each operator, in DIR/admin/NAME")
	participant := issuing(certs.RoleParticipant, "Issue a certificate to each application, in DIR/participant/NAME")
	participant.Flags().StringSliceVar(&c.stores, "stores", nil,
		"participant `names` under which it may vote: '*' for any, '' to initiate only (default: NAME)")
	renew := sub("renew DIRECTORY...", "Replace certificates and their keys, keeping role, names and lifetime",
		some, c.renew)
	renew.Flags().IntVar(&c.days, "days", defaultDays, "for how many days a certificate is good (default: as before)")
	renew.Flags().Lookup("days").DefValue = "0" // so that the help shows no number
	show := sub("show DIRECTORY...", "Check credentials or an authority, and print role, names and expiry", some, c.show)
	for _, cmd := range []*cobra.Command{ca, member, admin, participant, renew} {
		cmd.Flags().StringVar((*string)(&c.dir), "dir", "certs",
			"the directory `DIR`, which holds the authority and what it issues")
	}
	return commandGroup("certs", "Make, renew, check and revoke certificates", ca, member, participant, admin, renew,
		show, c.initCommand(), revokeCommand(), revokedCommand())
}

func (c *certsCmd) makeAuthority() error {
	if err := c.dir.makeAuthority(); err != nil {
		return err
	}
	fmt.Fprintf(c.out, "%s: authority, good for ten years; keep ca.key secret, and off the members\n", c.dir.ca())
	return nil
}

func (c *certsCmd) authority() (*certs.Authority, error) {
	if c.days < 1 || c.days > maxDays {
		return nil, fmt.Errorf("--days is %d: want 1 to %d", c.days, maxDays)
	}
	authority, err := certs.LoadAuthority(c.dir.ca())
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
		if dir := c.dir.of(role, holder); holdsAny(dir, "tls.crt", "tls.key") {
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
			err = c.save(identity, c.dir.of(role, holder))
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
	var life time.Duration
	if c.daysGiven {
		life = time.Duration(c.days) * day
	}
	for _, dir := range dirs {
		identity, err := reissue(authority, dir, life)
		if err == nil {
			err = c.save(identity, dir)
		}
		if err != nil {
			return fmt.Errorf("renew %s: %w", dir, err)
		}
	}
	return nil
}

func (c *certsCmd) show(dirs []string) (failures error) {
	for _, dir := range dirs {
		if holdsAny(dir, "ca.key") && !holdsAny(dir, "tls.crt") {
			failures = errors.Join(failures, c.showAuthority(dir))
		} else if identity, err := loadCredentials(dir); err != nil {
			failures = errors.Join(failures, err)
		} else {
			c.describe(identity, dir)
		}
	}
	return failures
}

func (c *certsCmd) showAuthority(dir string) error {
	if _, err := certs.LoadAuthority(dir); err != nil {
		return err
	}
	listed, err := readCertificates(filepath.Join(dir, "ca.crt"))
	for i, ca := range listed {
		what := "authority"
		if i > 0 {
			what = "also trusts another"
		}
		fmt.Fprintf(c.out, "%s: %s, good until %s\n", dir, what, ca.NotAfter.UTC().Format(time.RFC3339))
	}
	return err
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
	fmt.Fprintf(c.out, "%s: %s %s, good until %s, key %s\n", dir, claims.Role, holder,
		claims.NotAfter.UTC().Format(time.RFC3339), transport.KeyOf(identity.TLSConfig().Certificates[0].Leaf))
}
