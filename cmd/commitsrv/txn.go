package main

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/optcommit/optcommit/commitserver/admin"
	"github.com/optcommit/optcommit/internal/core/txn"
)

func txnCommand() *cobra.Command {
	return commandGroup("txn", "Inspect, abort and settle transactions",
		txnListCommand(), txnShowCommand(), txnAbortCommand(), txnSettleCommand())
}

func txnListCommand() *cobra.Command {
	var filter admin.Filter
	var state string
	cmd := operatorCommand(&cobra.Command{
		Use: "list", Args: cobra.NoArgs, Short: "List unfinished transactions, the oldest first, and what each waits for",
	}, func(ctx context.Context, o *operator, _ []string) error {
		underscores := strings.NewReplacer("-", "_", " ", "_")
		filter.State = admin.State(underscores.Replace(strings.ToLower(strings.TrimSpace(state))))
		if s := filter.State; s != "" && s != admin.Open && s != admin.Unapplied && s != admin.InDoubt {
			return fmt.Errorf("--state is %q: want open, unapplied or in_doubt", state)
		} else if filter.Limit < 1 || filter.Limit > admin.MaxListed {
			return fmt.Errorf("--limit is %d: it must be from 1 to %d", filter.Limit, admin.MaxListed)
		}
		list, err := o.Txns(ctx, filter)
		if err != nil {
			return err
		}
		return o.report(list, func(t table) {
			t.row("ID", "STATE", "AGE", "WAITING FOR")
			for _, x := range list.Txns {
				t.row(x.ID, x.State, x.Age, x.WaitingFor())
			}
			if more := list.Total - len(list.Txns); more > 0 {
				fmt.Fprintf(t, "and %d more\n", more)
			}
		})
	})
	cmd.Flags().DurationVar(&filter.MinAge, "older-than", 0, "leave out those younger than this")
	cmd.Flags().StringVar(&state, "state", "", "only those in this `state`: open, unapplied or in_doubt")
	cmd.Flags().StringVar(&filter.Participant, "participant", "",
		"only those with a branch at the participant of this `name`")
	cmd.Flags().IntVar(&filter.Limit, "limit", 100, "list at most this many, up to "+strconv.Itoa(admin.MaxListed))
	return cmd
}

func txnShowCommand() *cobra.Command {
	return operatorCommand(&cobra.Command{
		Use: "show ID", Args: cobra.ExactArgs(1), Short: "Show a transaction's outcome, or its branches and lenders",
	}, func(ctx context.Context, o *operator, args []string) error {
		x, err := o.Txn(ctx, args[0])
		if err != nil {
			return err
		}
		return o.report(x, func(t table) { txnTable(t, x) })
	})
}

func stateText(x admin.Txn) string {
	switch {
	case x.Reason != "":
		return fmt.Sprintf("%s (%s)", x.State, x.Reason)
	case x.Settled:
		return fmt.Sprintf("%s (operator)", x.State)
	case x.State == admin.Unapplied:
		return "committed, unapplied"
	case x.State == admin.Unseen:
		return "unseen: no branch has voted yet"
	case x.State == admin.InDoubt && len(x.Branches) == 0:
		return "in_doubt: no store has reported a prepared branch"
	}
	return string(x.State)
}

func txnTable(t table, x admin.Txn) {
	t.row("Transaction", x.ID)
	t.row("State", stateText(x))
	if len(x.Branches) == 0 && x.State != admin.Open {
		return
	}
	t.row("Age", x.Age)
	t.row("Waiting for", x.WaitingFor())
	for _, id := range x.Lenders {
		t.row("Lender", id)
	}
	if len(x.Branches) == 0 {
		return
	}
	t.gap()
	t.row("PARTICIPANT", "BRANCH", "STATE", "PROCESS")
	for _, b := range x.Branches {
		process := "gone"
		if b.Connected {
			process = "connected"
		} else if x.State == admin.InDoubt {
			process = "" // a report of doubt names none
		}
		state := branchText(x.State, b)
		if b.Early {
			state += " (early)"
		}
		t.row(b.Participant, b.Nonce, state, process)
	}
	if doubt := commitDoubt(x); doubt != "" {
		fmt.Fprintln(t, doubt)
	} else if !x.BranchesComplete {
		fmt.Fprintln(t, "There may be other branches: the list is not closed yet.")
	}
}

// commitDoubt says what an operator must know before committing x, if anything.
func commitDoubt(x admin.Txn) string {
	switch {
	case x.State != admin.InDoubt:
		return ""
	case !x.BranchesComplete:
		return "There may be other branches: the list was lost. A branch that voted early is prepared though\n" +
			"the work may never have ended, or may be a repeated request. So this is no evidence for a commit."
	case x.HasEarlyVote():
		return "A branch that voted early may be a repeated request. \"settle --commit\" rolls it back\n" +
			"unless the list names it."
	}
	return ""
}

func branchText(state admin.State, b admin.Branch) string {
	switch {
	case b.Prepared:
		return "still prepared"
	case state == admin.InDoubt && b.Voted:
		return "voted yes; not reported since"
	case state == admin.InDoubt:
		return "not reported"
	case b.AckOwed:
		return "acknowledgement owed"
	case state == admin.Unapplied:
		return "done"
	case b.Voted:
		return "voted yes"
	}
	return "vote missing"
}

// eachTxn gives each transaction its own --timeout, and goes on past a refusal.
func (o *operator) eachTxn(ids []string, do func(context.Context, string) (admin.Txn, error)) error {
	for _, id := range ids {
		if _, err := txn.ParseID(id); err != nil {
			return err
		}
	}
	results := []admin.Txn{}
	var failures error
	for _, id := range ids {
		ctx, cancel := context.WithTimeout(o.whole, o.flags.timeout)
		x, err := do(ctx, id)
		cancel()
		if err == nil {
			results = append(results, x)
		} else if failures = errors.Join(failures, err); !o.Source().Leading {
			break // the rest would fare no better
		}
	}
	return errors.Join(failures, show(o.out, o.json, map[string][]admin.Txn{"transactions": results}, func(t table) {
		for _, x := range results {
			t.row(x.ID, stateText(x))
		}
	}))
}

func txnAbortCommand() *cobra.Command {
	return operatorCommand(&cobra.Command{
		Use: "abort ID...", Args: cobra.MinimumNArgs(1),
		Short: "Abort transactions that are not yet decided",
		Long: "Request an abort through the log. This is always safe: if the transaction has\n" +
			"committed first, the command says so and fails.",
	}, func(_ context.Context, o *operator, args []string) error { return o.eachTxn(args, o.Abort) })
}
