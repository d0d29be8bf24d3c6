package main

import (
	"context"
	"fmt"
	"io"
	"net"

	"github.com/spf13/cobra"

	"github.com/optcommit/optcommit/commitserver/admin"
)

// operatorSocket is replaced by tests that run in virtual time.
var operatorSocket = func(ctx context.Context) (net.PacketConn, error) {
	return new(net.ListenConfig).ListenPacket(ctx, "udp", ":0")
}

// operator is one run of a command that speaks to a cluster as its admin.
type operator struct {
	*admin.Client
	flags       connectFlags
	json        bool
	whole       context.Context // the command's, without --timeout
	out, errOut io.Writer
}

// operatorCommand completes cmd with the shared flags. do has --timeout to run in.
func operatorCommand(cmd *cobra.Command, do func(context.Context, *operator, []string) error) *cobra.Command {
	o := new(operator)
	o.flags.register(cmd.Flags())
	cmd.Flags().BoolVar(&o.json, "json", false, "print JSON")
	cmd.ValidArgsFunction = cobra.NoFileCompletions
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		members, identity, err := o.flags.load()
		if err != nil {
			return err
		}
		conn, err := operatorSocket(cmd.Context())
		if err != nil {
			return err
		}
		if o.Client, err = admin.NewClient(admin.Config{Members: members, Identity: identity, PacketConn: conn}); err != nil {
			return err
		}
		o.whole, o.out, o.errOut = cmd.Context(), cmd.OutOrStdout(), cmd.ErrOrStderr()
		defer o.Close()
		ctx, cancel := context.WithTimeout(cmd.Context(), o.flags.timeout)
		defer cancel()
		return do(ctx, o, args)
	}
	return cmd
}

// report shows what a member said, with a warning unless that was the leader.
func (o *operator) report(value any, text func(table)) error {
	if s := o.Source(); !s.Leading {
		fmt.Fprintf(o.errOut, "commitsrv: no leader answered; this is the view of %s, and may be out of date\n", s.Member)
	}
	return show(o.out, o.json, value, text)
}

// done shows the result of a change.
func (o *operator) done(value map[string]string, format string, args ...any) error {
	return show(o.out, o.json, value, func(t table) { fmt.Fprintf(t, format+"\n", args...) })
}
