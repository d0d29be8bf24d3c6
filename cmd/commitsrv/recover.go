package main

import (
	"errors"
	"fmt"
	"net"

	"github.com/spf13/cobra"

	"github.com/optcommit/optcommit/commitserver"
)

func recoverCommand() *cobra.Command {
	var dir, addr string
	var yes, asJSON bool
	cmd := &cobra.Command{
		Use: "recover --data-dir DIRECTORY --advertise ADDRESS --yes", Args: cobra.NoArgs,
		Short: "Rebuild a cluster from one survivor, after its majority is lost for good",
		Long: "Turn the data directory of a stopped member into a cluster of one. The survivor\n" +
			"may lack decisions, so the transactions that were in flight are then in doubt,\n" +
			"and keep their locks until \"commitsrv txn settle\". Read docs/repair.md first.",
		RunE: func(cmd *cobra.Command, _ []string) error {
			addr, badAddr := dialAddress(addr)
			host, _, _ := net.SplitHostPort(addr)
			switch {
			case dir == "" || addr == "":
				return errors.New("give the survivor's --data-dir, and with --advertise the address at which it will be reached")
			case badAddr != nil:
				return fmt.Errorf("--advertise: %w", badAddr)
			case net.ParseIP(host).IsUnspecified():
				return fmt.Errorf("--advertise: others cannot reach %s", addr)
			case !yes:
				return errors.New("this rewrites the data directory and cannot be undone; stop every member, copy the directory, and if no majority can ever come back, repeat with --yes")
			}
			r, err := commitserver.Recover(cmd.Context(), dir, addr)
			if err != nil {
				return err
			}
			result := struct {
				Cluster   string `json:"cluster"`
				Member    string `json:"member"`
				Address   string `json:"address"`
				Kept      uint64 `json:"kept_index"`
				Discarded uint64 `json:"discarded_entries"`
			}{fmt.Sprintf("%016x", r.Group), r.Name, addr, r.Kept, r.Discarded}
			return show(cmd.OutOrStdout(), asJSON, result, func(t table) {
				t.row("Cluster", result.Cluster)
				t.row("Only member", r.Name+" at "+addr)
				t.row("Log", fmt.Sprintf("kept up to entry %d; discarded %d not known to be committed", r.Kept, r.Discarded))
				t.gap()
				fmt.Fprintln(t, "Start this member, delete the others' data directories, add members again, and\nrun \"commitsrv txn list --state in_doubt\".")
			})
		},
	}
	cmd.Flags().StringVar(&dir, "data-dir", "", "the survivor's data `directory`")
	cmd.Flags().StringVar(&addr, "advertise", "", "the `address` at which clients and members will reach the survivor")
	cmd.Flags().BoolVar(&yes, "yes", false, "confirm that the majority is lost for good")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}
