// Package cli is loadgen's command line.
package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/optcommit/optcommit/internal/checker"
	"github.com/optcommit/optcommit/loadgen/internal/demo"
	"github.com/optcommit/optcommit/loadgen/internal/host"
	"github.com/optcommit/optcommit/loadgen/internal/proc"
)

// Main runs a command line, and returns the exit status.
func Main(args []string, stdout, stderr io.Writer) int {
	root := &cobra.Command{
		Use:           "loadgen",
		Short:         "Demonstrate, measure and test optcommit",
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	root.CompletionOptions.HiddenDefaultCmd = true
	root.AddCommand(demoCommand(), runCommand(), sweepCommand(), compareCommand(), checkCommand(),
		hidden(proc.ChildCommand, host.RunChild), hidden(proc.JanitorCommand, proc.Janitor))
	root.SetArgs(args)
	root.SetOut(stdout)
	root.SetErr(stderr)

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // a second Ctrl-C does not wait
	switch err := root.ExecuteContext(ctx); {
	case err == nil:
		return 0
	case ctx.Err() != nil:
		fmt.Fprintln(stderr, "loadgen: interrupted")
		return 130
	default:
		fmt.Fprintln(stderr, "loadgen:", err)
		return 1
	}
}

func hidden(name string, run func() error) *cobra.Command {
	return &cobra.Command{Use: name, Hidden: true, Args: cobra.NoArgs, RunE: func(*cobra.Command, []string) error { return run() }}
}

func demoCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "demo",
		Short: "Run bank transfers, kill the leader and audit the result; needs no set-up",
		Args:  cobra.NoArgs,
		RunE:  func(cmd *cobra.Command, _ []string) error { return demo.Run(cmd.Context(), cmd.OutOrStdout()) },
	}
}

func checkCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "check HISTORY",
		Short: "Check a saved history again, and list every violation",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			f, err := os.Open(args[0])
			if err != nil {
				return err
			}
			defer f.Close()
			h, err := checker.Load(f)
			if err != nil {
				return fmt.Errorf("%s: %w", args[0], err)
			}
			found := checker.Check(h)
			for _, v := range found {
				fmt.Fprintln(cmd.OutOrStdout(), v)
			}
			fmt.Fprintf(cmd.OutOrStdout(), "%d violations in %d transactions\n", len(found), len(h.Txns))
			if found != nil {
				return errors.New("the history breaks a promise")
			}
			return nil
		},
	}
}
