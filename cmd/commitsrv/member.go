package main

import (
	"context"
	"errors"
	"strings"

	"github.com/spf13/cobra"

	"github.com/optcommit/optcommit/commitserver/admin"
)

func memberCommand() *cobra.Command {
	list := operatorCommand(&cobra.Command{
		Use: "list", Args: cobra.NoArgs, Short: "List the members, and how far each lags",
	}, func(ctx context.Context, o *operator, _ []string) error {
		s, err := o.Status(ctx)
		if err != nil {
			return err
		}
		err = o.report(map[string][]admin.Member{"members": s.Members}, func(t table) { memberTable(t, s) })
		return errors.Join(err, checkOneCluster(s))
	})

	add := operatorCommand(&cobra.Command{
		Use: "add NAME ADDRESS", Args: cobra.RangeArgs(1, 2),
		Short: "Add a member that was started with --join",
		Long: "Add a member that was started with --join on an empty data directory. It gets a\n" +
			"vote only once it has caught up. Run the command again to finish one that timed\n" +
			"out, or to record a member's new address.",
	}, func(ctx context.Context, o *operator, args []string) error {
		name, addr, ok := strings.Cut(strings.Join(args, "="), "=") // as in a peer list, too
		if !ok {
			return errors.New("give the member's name and its address")
		}
		addr, err := dialAddress(addr)
		if err != nil {
			return err
		}
		if err := o.AddMember(ctx, name, addr); err != nil {
			return err
		}
		return o.done(map[string]string{"member": name, "address": addr},
			"Member %s at %s has caught up, and votes.", name, addr)
	})

	remove := operatorCommand(&cobra.Command{
		Use: "remove NAME", Args: cobra.ExactArgs(1),
		Short: "Remove a member, unless no majority would be ready",
		Long: "Remove a member, unless no majority would be ready. For one whose disk is lost,\n" +
			"see \"member replace\".",
	}, func(ctx context.Context, o *operator, args []string) error {
		if err := o.RemoveMember(ctx, args[0]); err != nil {
			return err
		}
		return o.done(map[string]string{"member": args[0]},
			"Member %s is removed. Stop it, and delete its data directory.", args[0])
	})
	return commandGroup("member", "List, add, remove and replace members", list, add, remove, replaceCommand())
}

func leaderCommand() *cobra.Command {
	return commandGroup("leader", "Move the leadership", operatorCommand(&cobra.Command{
		Use: "transfer [NAME]", Args: cobra.MaximumNArgs(1),
		Short: "Hand leadership to a member, or to the most up to date one",
		Long: "Hand leadership to a member, or to the most up to date one. A preferred\n" +
			"leader that is healthy gets it back 2 s later.",
	}, func(ctx context.Context, o *operator, args []string) error {
		leader, err := o.TransferLeadership(ctx, strings.Join(args, ""))
		if err != nil {
			return err
		}
		return o.done(map[string]string{"leader": leader}, "Member %s leads.", leader)
	}))
}
