package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/optcommit/optcommit/commitserver/admin"
)

func txnSettleCommand() *cobra.Command {
	var commit, abort, yes bool
	cmd := operatorCommand(&cobra.Command{
		Use: "settle (--commit | --abort) ID...", Args: cobra.MinimumNArgs(1),
		Short: "Decide transactions that a disaster left in doubt",
		Long: "Decide transactions that \"commitsrv recover\" left in doubt, and no others. The\n" +
			"decision is final, and must agree with what any store or caller was told before\n" +
			"the disaster: see docs/repair.md.\n\n" +
			"That all branches are prepared is no evidence for a commit unless their list is known:\n" +
			"a branch can vote early, before the transaction's work has ended.",
	}, func(_ context.Context, o *operator, args []string) error {
		if commit == abort {
			return errors.New("give one of --commit and --abort")
		}
		return o.eachTxn(args, func(ctx context.Context, id string) (admin.Txn, error) {
			if commit {
				if err := o.checkEvidence(ctx, id, yes); err != nil {
					return admin.Txn{}, err
				}
			}
			return o.Settle(ctx, id, commit)
		})
	})
	cmd.Flags().BoolVar(&commit, "commit", false, "commit every prepared branch")
	cmd.Flags().BoolVar(&abort, "abort", false, "roll back every prepared branch")
	cmd.Flags().BoolVar(&yes, "yes", false, "commit even if a branch has voted early and the list was lost")
	return cmd
}

// checkEvidence refuses to commit an early voter without a list, unasked, and warns if there may be one.
func (o *operator) checkEvidence(ctx context.Context, id string, yes bool) error {
	x, err := o.Txn(ctx, id)
	doubt := commitDoubt(x)
	switch {
	case err != nil || doubt == "" || len(x.Branches) == 0:
		return err
	case x.HasEarlyVote() && !x.BranchesComplete && !yes:
		return fmt.Errorf("transaction %s has a branch that voted early.\n%s\n"+
			"See docs/repair.md. If you have other evidence, repeat with --yes", x.ID, doubt)
	}
	fmt.Fprintf(o.errOut, "commitsrv: transaction %s: %s\n", x.ID, doubt)
	return nil
}
