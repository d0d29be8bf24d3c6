package main

import (
	"strings"

	"github.com/spf13/cobra"

	"github.com/optcommit/optcommit/certs"
)

// initCommand can run at every start of a set of containers, which have no shell to test for files.
func (c *certsCmd) initCommand() *cobra.Command {
	roles := []certs.Role{certs.RoleMember, certs.RoleAdmin, certs.RoleParticipant}
	holders := make([][]string, len(roles))
	cmd := &cobra.Command{
		Use: "init", Args: cobra.NoArgs,
		Short:   "Make the authority and the named certificates, except those that exist",
		Example: "  commitsrv certs init --member m1,m2,m3 --admin ops --participant orders,stock",
		RunE: func(cmd *cobra.Command, _ []string) error {
			c.out = cmd.OutOrStdout()
			missing, anyExists := make([][]string, len(roles)), false
			for i, role := range roles {
				for _, holder := range holders[i] {
					if holder = strings.TrimSpace(holder); holdsAny(c.dir.of(role, holder), "tls.crt", "tls.key") {
						anyExists = true
					} else if holder != "" {
						missing[i] = append(missing[i], holder)
					}
				}
			}
			// A new authority would not know the certificates that exist.
			if !anyExists && !c.dir.hasAuthority() {
				if err := c.makeAuthority(); err != nil {
					return err
				}
			}
			for i, role := range roles {
				if len(missing[i]) > 0 {
					if err := c.issue(role, missing[i]); err != nil {
						return err
					}
				}
			}
			return nil
		},
	}
	for i, role := range roles {
		cmd.Flags().StringSliceVar(&holders[i], string(role), nil, "`names` that need a certificate of this role")
	}
	cmd.Flags().IntVar(&c.days, "days", defaultDays, "for how many days a certificate is good")
	cmd.Flags().StringVar((*string)(&c.dir), "dir", "certs",
		"the directory `DIR`, which holds the authority and what it issues")
	return cmd
}
