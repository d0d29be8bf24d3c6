package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"strings"
	"text/tabwriter"
	"unicode"

	"github.com/spf13/cobra"

	"github.com/optcommit/optcommit/internal/admin"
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
func operatorCommand(cmd *cobra.Command, do func(ctx context.Context, o *operator, args []string) error) *cobra.Command {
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
		o.Client, o.out, o.errOut = admin.NewClient(conn, identity, members), cmd.OutOrStdout(), cmd.ErrOrStderr()
		o.whole = cmd.Context()
		defer o.Close()
		ctx, cancel := context.WithTimeout(cmd.Context(), o.flags.timeout)
		defer cancel()
		return do(ctx, o, args)
	}
	return cmd
}

// table aligns rows of cells.
type table struct{ *tabwriter.Writer }

// row shows an empty cell as "-". A cell may quote a peer, so it is kept from
// breaking the line or steering the terminal.
func (t table) row(cells ...any) {
	texts := make([]string, len(cells))
	for i, cell := range cells {
		switch cell {
		case "":
			cell = "-"
		case true:
			cell = "yes"
		case false:
			cell = "no"
		}
		texts[i] = strings.Map(func(r rune) rune {
			if unicode.IsControl(r) {
				return ' '
			}
			return r
		}, fmt.Sprint(cell))
	}
	fmt.Fprintln(t, strings.Join(texts, "\t"))
}

// gap ends a block of aligned rows.
func (t table) gap() { fmt.Fprintln(t) }

// show prints value as JSON, or else what text makes of it.
func show(out io.Writer, asJSON bool, value any, text func(table)) error {
	if asJSON {
		e := json.NewEncoder(out)
		e.SetIndent("", "  ")
		return e.Encode(value)
	}
	t := table{tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)}
	text(t)
	return t.Flush()
}

// report shows what a member said, with a warning unless that was the leader.
func (o *operator) report(value any, text func(table)) error {
	if s := o.Source(); !s.Leading {
		fmt.Fprintf(o.errOut, "commitsrv: no leader answered; this is the view of %s, and may be out of date\n", s.Member)
	}
	return show(o.out, o.json, value, text)
}

// done shows the result of a change.
func (o *operator) done(value any, format string, args ...any) error {
	return show(o.out, o.json, value, func(t table) { fmt.Fprintf(t, format+"\n", args...) })
}
