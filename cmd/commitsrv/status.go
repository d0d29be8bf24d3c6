package main

import (
	"cmp"
	"context"
	"fmt"

	"github.com/spf13/cobra"
)

func statusCommand() *cobra.Command {
	return operatorCommand(&cobra.Command{
		Use: "status", Args: cobra.NoArgs,
		Short: "Show the cluster's members and the work in flight",
		Long: "Show the cluster's members and the work in flight. It waits out an election. If\n" +
			"there is still no leader, it shows what a member knows, and exits with status 1.",
	}, func(ctx context.Context, o *operator, _ []string) error {
		s, err := o.Status(ctx)
		if err != nil {
			return err
		}
		err = show(o.out, o.json, s, func(t table) {
			t.row("Cluster", s.Cluster)
			t.row("Leader", fmt.Sprintf("%s (term %d)", cmp.Or(s.Leader, "none"), s.Term))
			t.row("Clients", fmt.Sprintf("%d at %s", s.Clients, s.Member))
			t.row("Transactions", fmt.Sprintf("%d open, %d unapplied, %d in doubt", s.Open, s.Unapplied, s.InDoubt))
			t.row("Outcomes", fmt.Sprintf("%d retained, for %v", s.Retained, s.Retention))
			if s.Recoveries > 0 {
				t.row("Recoveries", s.Recoveries)
			}
			t.gap()
			memberTable(t, s.Members)
		})
		if err == nil && !s.Leading {
			err = fmt.Errorf("no leader answered; this is the view of %s", s.Member)
		}
		return err
	})
}
