package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"

	"github.com/spf13/cobra"

	"github.com/optcommit/optcommit/commitserver"
	"github.com/optcommit/optcommit/multicast/member"
)

// recoverCmd works on the directories of stopped members.
type recoverCmd struct {
	dir, addr         string
	yes, dryRun, json bool
}

func recoverCommand() *cobra.Command {
	c := new(recoverCmd)
	cmd := &cobra.Command{
		Use:   "recover (--dry-run DIRECTORY... | --data-dir DIRECTORY --advertise ADDRESS --yes)",
		Short: "Rebuild a cluster from one survivor, after its majority is permanently lost",
		Long: "Turn the data directory of a stopped member into a cluster of one. The survivor\n" +
			"may lack decisions, so the transactions that were in flight are then in doubt,\n" +
			"and keep their locks until \"commitsrv txn settle\". Read docs/repair.md first.\n\n" +
			"With --dry-run, show what each directory would keep, and name the best one.",
		RunE: func(cmd *cobra.Command, dirs []string) error {
			switch {
			case c.dryRun && c.dir != "":
				return c.compare(cmd.Context(), cmd.OutOrStdout(), append([]string{c.dir}, dirs...))
			case c.dryRun && len(dirs) > 0:
				return c.compare(cmd.Context(), cmd.OutOrStdout(), dirs)
			case c.dryRun:
				return withUsage(cmd, errors.New("give the data directories to compare"))
			case len(dirs) > 0:
				return withUsage(cmd, errors.New("only --dry-run takes a list of directories"))
			}
			return c.recover(cmd.Context(), cmd.OutOrStdout())
		},
	}
	cmd.Flags().StringVar(&c.dir, "data-dir", "", "the survivor's data `directory`")
	cmd.Flags().StringVar(&c.addr, "advertise", "", "the `address` at which clients and members will reach the survivor")
	cmd.Flags().BoolVar(&c.yes, "yes", false, "confirm that the majority is permanently lost")
	cmd.Flags().BoolVar(&c.dryRun, "dry-run", false, "only show what would be kept")
	cmd.Flags().BoolVar(&c.json, "json", false, "print JSON")
	return cmd
}

// recoveryReport is the JSON form of a member.Recovery.
type recoveryReport struct {
	Cluster   string `json:"cluster"`
	Member    string `json:"member"`
	Kept      uint64 `json:"kept_index"`
	Discarded uint64 `json:"discarded_entries"`
}

func reportOf(r member.Recovery) recoveryReport {
	return recoveryReport{fmt.Sprintf("%016x", r.Group), r.Name, r.Kept, r.Discarded}
}

func (c *recoverCmd) recover(ctx context.Context, out io.Writer) error {
	addr, badAddr := dialAddress(c.addr)
	host, _, _ := net.SplitHostPort(addr)
	switch {
	case c.dir == "" || addr == "":
		return errors.New("give the survivor's --data-dir, and with --advertise the address at which it will be reached; " +
			"--dry-run helps to choose the survivor")
	case badAddr != nil:
		return fmt.Errorf("--advertise: %w", badAddr)
	case net.ParseIP(host).IsUnspecified():
		return fmt.Errorf("--advertise: others cannot reach %s", addr)
	case !c.yes:
		return c.askToConfirm(ctx)
	}
	r, err := commitserver.Recover(ctx, c.dir, addr)
	if err != nil {
		return err
	}
	result := struct {
		recoveryReport
		Address string `json:"address"`
	}{reportOf(r), addr}
	return show(out, c.json, result, func(t table) {
		t.row("Cluster", result.Cluster)
		t.row("Only member", r.Name+" at "+addr)
		t.row("Log", fmt.Sprintf("kept up to entry %d; discarded %d not known to be committed", r.Kept, r.Discarded))
		t.gap()
		fmt.Fprintln(t, "Start this member, delete the others' data directories, add members again, and\n"+
			`run "commitsrv txn list --state in_doubt".`)
	})
}

func (c *recoverCmd) askToConfirm(ctx context.Context) error {
	const advice = "this rewrites the data directory and cannot be undone; stop every member, compare the survivors " +
		"with --dry-run, copy the directory, and if no majority can ever come back, repeat with --yes"
	r, err := commitserver.PreviewRecovery(ctx, c.dir)
	if err != nil {
		return fmt.Errorf("%w\n%s", err, advice)
	}
	return fmt.Errorf("member %s would keep its log up to entry %d, and discard %d\n%s",
		r.Name, r.Kept, r.Discarded, advice)
}

// compare goes on past a directory that it cannot read, and then fails.
func (c *recoverCmd) compare(ctx context.Context, out io.Writer, dirs []string) (failures error) {
	type row struct {
		Directory string `json:"directory"`
		recoveryReport
	}
	result := struct {
		Survivors []row  `json:"survivors"`
		Member    string `json:"best_survivor"`
		Directory string `json:"best_directory"`
	}{Survivors: []row{}}
	var best member.Recovery
	mixed := false
	for _, dir := range dirs {
		r, err := commitserver.PreviewRecovery(ctx, dir)
		if err != nil {
			failures = errors.Join(failures, fmt.Errorf("%s: %w", dir, err))
			continue
		}
		first := len(result.Survivors) == 0
		mixed = mixed || !first && r.Group != best.Group
		// Indexes from before and after an earlier recovery do not compare, but times do.
		if first || cmp.Or(cmp.Compare(r.KeptTime, best.KeptTime), cmp.Compare(r.Kept, best.Kept)) > 0 {
			best, result.Member, result.Directory = r, r.Name, dir
		}
		result.Survivors = append(result.Survivors, row{dir, reportOf(r)})
	}
	if mixed {
		result.Member, result.Directory = "", ""
		failures = errors.Join(failures, errors.New("the directories are of different clusters, so none is the best"))
	}
	return errors.Join(failures, show(out, c.json, result, func(t table) {
		t.row("DIRECTORY", "CLUSTER", "MEMBER", "KEEPS", "DISCARDS")
		for _, s := range result.Survivors {
			t.row(s.Directory, s.Cluster, s.Member, s.Kept, s.Discarded)
		}
		if result.Member != "" {
			t.gap()
			t.row("Best survivor", result.Member+" in "+result.Directory)
		}
	}))
}
