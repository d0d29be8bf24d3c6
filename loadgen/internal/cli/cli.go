// Package cli is loadgen's command line.
package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime"
	"runtime/debug"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/optcommit/optcommit/loadgen/internal/demo"
	"github.com/optcommit/optcommit/loadgen/internal/experiment"
	"github.com/optcommit/optcommit/loadgen/internal/host"
	"github.com/optcommit/optcommit/loadgen/internal/proc"
)

// Main runs a command line, and returns the exit status.
func Main(args []string, stdout, stderr io.Writer) int {
	root := rootCommand()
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
		if errors.Is(err, experiment.ErrUntidy) {
			fmt.Fprintln(stderr, "loadgen:", err)
		}
		return 130
	default:
		fmt.Fprintln(stderr, "loadgen:", err)
		return 1
	}
}

func rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use: "loadgen",
		Long: "Demonstrate, measure and test optcommit.\n\n" +
			"Each run starts a cluster and stores of its own under $TMPDIR, and audits the result.\n" +
			"The exit status is 1 on bad input or a failed run. docs/loadgen.md is the reference.",
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	root.AddCommand(demoCommand(), runCommand(), sweepCommand(), compareCommand(), checkCommand(), versionCommand(),
		hidden(proc.ChildCommand, host.RunChild), hidden(proc.JanitorCommand, proc.Janitor))
	return root
}

func hidden(name string, run func() error) *cobra.Command {
	return &cobra.Command{Use: name, Hidden: true, Args: cobra.NoArgs, RunE: func(*cobra.Command, []string) error {
		return run()
	}}
}

func demoCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "demo",
		Short: "Run bank transfers, kill the leader and audit the result; needs no set-up",
		Args:  cobra.NoArgs,
		RunE:  func(cmd *cobra.Command, _ []string) error { return demo.Run(cmd.Context(), cmd.OutOrStdout()) },
	}
}

func versionCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "version",
		Short: "Print the version of this program",
		Args:  cobra.NoArgs,
		Run: func(cmd *cobra.Command, _ []string) {
			version := "(devel)"
			if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
				version = info.Main.Version
			}
			fmt.Fprintln(cmd.OutOrStdout(), "loadgen", version, runtime.Version(), runtime.GOOS+"/"+runtime.GOARCH)
		},
	}
}
