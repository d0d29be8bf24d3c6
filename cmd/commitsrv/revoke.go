package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/commitserver/admin"
	"github.com/optcommit/optcommit/internal/transport"
)

func revokeCommand() *cobra.Command {
	var yes bool
	cmd := operatorCommand(&cobra.Command{
		Use: "revoke (DIRECTORY | FILE | KEY) --yes", Args: cobra.ExactArgs(1),
		Short: "Shut out a certificate, and every other one with the same key",
		Long: "Shut out a certificate permanently, and every other one with the same key. Its open\n" +
			"connections end. Give its directory, its tls.crt, or the key that \"commitsrv client\n" +
			"list\" shows. Without --yes, only say what would be revoked.",
	}, func(ctx context.Context, o *operator, args []string) error {
		r, err := o.revocation(ctx, args[0])
		if err != nil {
			return err
		}
		if !yes {
			return fmt.Errorf("this would refuse key %s (%q) permanently; repeat with --yes", r.Key, r.Holder)
		}
		if err := o.Revoke(ctx, r); err != nil {
			return err
		}
		return show(o.out, o.json, r, func(t table) { t.row(fmt.Sprintf("Key %s (%s) is revoked.", r.Key, r.Holder)) })
	})
	cmd.Flags().BoolVar(&yes, "yes", false, "confirm that the key is to be refused permanently")
	cmd.ValidArgsFunction = nil
	return cmd
}

// revocation reads the certificate that an argument names, or looks for its key among the callers.
func (o *operator) revocation(ctx context.Context, arg string) (admin.Revocation, error) {
	key, keyErr := transport.ParseKey(arg)
	if keyErr == nil {
		list, err := o.Callers(ctx)
		r := admin.Revocation{Key: key.String(), Holder: "unknown: nobody was connected with it"}
		if i := slices.IndexFunc(list.Callers, func(c admin.Caller) bool { return c.Key == r.Key }); i >= 0 {
			r.Holder = holderOf(list.Callers[i].Role, list.Callers[i].Names)
		}
		return r, err
	}
	if info, err := os.Stat(arg); err != nil {
		return admin.Revocation{}, fmt.Errorf("%w, and %w", err, keyErr)
	} else if info.IsDir() {
		arg = filepath.Join(arg, "tls.crt")
	}
	chain, err := readCertificates(arg)
	if err != nil {
		return admin.Revocation{}, err
	}
	claims, err := certs.ClaimsOf(leafOf(chain))
	if err != nil {
		return admin.Revocation{}, fmt.Errorf("%s is not a holder's certificate, and an authority cannot be revoked: %w",
			arg, err)
	}
	return admin.Revocation{Key: transport.KeyOf(leafOf(chain)).String(), Holder: holderOf(claims.Role, claims.Names)}, nil
}

func holderOf(role certs.Role, names []string) string {
	return strings.TrimSpace(string(role) + " " + strings.Join(names, ","))
}

func revokedCommand() *cobra.Command {
	return operatorCommand(&cobra.Command{
		Use: "revoked", Args: cobra.NoArgs, Short: "List the revoked keys",
	}, func(ctx context.Context, o *operator, _ []string) error {
		all, err := o.Revoked(ctx)
		if err != nil {
			return err
		}
		return o.report(map[string][]admin.Revocation{"revoked": all}, func(t table) {
			t.row("KEY", "HOLDER")
			for _, r := range all {
				t.row(r.Key, r.Holder)
			}
		})
	})
}

func clientCommand() *cobra.Command {
	list := operatorCommand(&cobra.Command{
		Use: "list", Args: cobra.NoArgs, Short: "List who is connected to any member, and with which certificate",
	}, func(ctx context.Context, o *operator, _ []string) error {
		list, err := o.Callers(ctx)
		if err != nil {
			return err
		}
		err = o.report(list, func(t table) {
			t.row("HOLDER", "ADDRESS", "AT", "PROTOCOL", "RELEASE", "ISSUER", "EXPIRES", "KEY")
			for _, c := range list.Callers {
				t.row(holderOf(c.Role, c.Names), c.Address, strings.Join(c.Members, ","), c.Version, c.Release,
					c.Issuer, c.Expires.Format(time.DateOnly), c.Key)
			}
		})
		if err == nil && len(list.Problems) > 0 {
			err = fmt.Errorf("the list is not complete:\n  %s", strings.Join(list.Problems, "\n  "))
		}
		return err
	})
	return commandGroup("client", "List the connected clients", list)
}
