package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/optcommit/optcommit/commitserver/admin"
)

func statusCommand() *cobra.Command {
	return operatorCommand(&cobra.Command{
		Use: "status", Args: cobra.NoArgs,
		Short: "Show the cluster's members and the work in flight",
		Long: "Show the cluster's members and the work in flight. It waits out an election. If\n" +
			"there is still no leader, it shows what each member would keep in a recovery, and\n" +
			"exits with status 1. It also exits with 1 if members of different clusters answer.",
	}, func(ctx context.Context, o *operator, _ []string) error {
		s, err := o.Status(ctx)
		if err != nil {
			return err
		}
		return errors.Join(show(o.out, o.json, s, func(t table) { statusTable(t, s) }), checkLeader(s), checkOneCluster(s))
	})
}

func statusTable(t table, s admin.Status) {
	t.row("Cluster", s.Cluster)
	t.row("Leader", fmt.Sprintf("%s (term %d)", cmp.Or(s.Leader, "none"), s.Term))
	t.row("Protocol", protocolText(s))
	t.row("Clients", fmt.Sprintf("%d at %s", s.Clients, s.Member))
	t.row("Transactions", fmt.Sprintf("%d open, %d unapplied, %d in doubt", s.Open, s.Unapplied, s.InDoubt))
	t.row("Outcomes", fmt.Sprintf("%d retained, for %v", s.Retained, s.Retention))
	if s.Recoveries > 0 {
		t.row("Recoveries", s.Recoveries)
	}
	if s.Leader == "" { // a leader that only this command cannot reach is no disaster
		t.row("Best survivor", s.BestSurvivor+", of those that answered")
	}
	t.gap()
	memberTable(t, s)
}

func protocolText(s admin.Status) string {
	text := fmt.Sprintf("version %d", s.Version)
	if !s.Leading { // a member applies nothing after a restart, until there is a leader
		return text + " or later"
	}
	newer := 0
	for _, m := range s.Members {
		newer = max(newer, m.Version)
	}
	if newer > s.Version {
		text += fmt.Sprintf("; switches to %d once every member is up and speaks it", newer)
	}
	return text
}

// memberTable shows what each member has applied. With no leader that misleads, since
// a member applies nothing after a restart. Then it shows what each would keep.
func memberTable(t table, s admin.Status) {
	kept := map[string]uint64{}
	for _, a := range s.Answers {
		if a.Cluster == s.Cluster {
			kept[a.Member] = a.Kept
		}
	}
	heading := "APPLIED"
	if !s.Leading {
		heading = "KEEPS"
	}
	t.row("NAME", "ADDRESS", "ROLE", heading, "LAG", "PROTOCOL", "STATE")
	for _, m := range s.Members {
		state := cmp.Or(m.Problem, "ready")
		if !m.Reachable {
			state = "unreachable: " + state
		}
		version := ""
		if m.Version > 0 {
			version = strconv.Itoa(m.Version)
		}
		if index, answered := kept[m.Name]; s.Leading {
			t.row(m.Name, m.Address, m.Role, m.Applied, m.Lag, version, state)
		} else if answered {
			t.row(m.Name, m.Address, m.Role, index, max(kept[s.BestSurvivor], index)-index, version, state)
		} else {
			t.row(m.Name, m.Address, m.Role, "", "", version, state)
		}
	}
}

func checkLeader(s admin.Status) error {
	if s.Leading {
		return nil
	}
	err := fmt.Errorf("no leader answered; this is the view of %s", s.Member)
	for _, a := range s.Answers {
		if a.Problem != "" {
			err = fmt.Errorf("%w\n  %s: %s", err, a.Address, a.Problem)
		}
	}
	return err
}

func checkOneCluster(s admin.Status) error {
	lines, mixed := "", false
	for _, a := range s.Answers {
		if a.Problem == "" {
			lines += fmt.Sprintf("\n  %s: %s of cluster %s", a.Address, a.Member, a.Cluster)
			mixed = mixed || a.Cluster != s.Cluster
		}
	}
	if !mixed {
		return nil
	}
	return fmt.Errorf("members of different clusters answered; docs/repair.md says what to do:%s", lines)
}
