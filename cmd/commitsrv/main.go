// Command commitsrv runs a member of an optcommit cluster, and holds the
// operator's commands. docs/operations.md and docs/repair.md are the manual.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal does not wait
	os.Exit(run(ctx, os.Args[1:], os.Stdout, os.Stderr))
}

// run carries out a command line, and returns the exit status.
func run(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	root := rootCommand()
	root.SetArgs(args)
	root.SetOut(stdout)
	root.SetErr(stderr)
	err := root.ExecuteContext(ctx)
	if err == nil {
		return 0
	}
	if !errors.Is(err, errLogged) {
		fmt.Fprintln(stderr, "commitsrv:", err)
	}
	return 1
}

func rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:           "commitsrv",
		Short:         "Run and look after a replicated atomic commit service",
		Version:       thisBuild().String(),
		SilenceUsage:  true,
		SilenceErrors: true,
		PersistentPreRunE: func(cmd *cobra.Command, _ []string) error {
			printUnknownVariables(cmd)
			return readEnvironment(cmd.Flags())
		},
	}
	root.AddCommand(serveCommand(), devCommand(), certsCommand(), resolveCommand(), versionCommand())
	root.AddCommand(statusCommand(), memberCommand(), leaderCommand(), txnCommand())
	root.AddCommand(participantCommand(), clientCommand(), storeCommand(), recoverCommand(), healthCommand())
	root.Flags().Bool("version", false, "print the version") // Cobra's own would take -v too
	root.SetVersionTemplate("{{.Version}}\n")
	root.SetFlagErrorFunc(withUsage)
	explainArgs(root)
	return root
}

func withUsage(cmd *cobra.Command, err error) error {
	return fmt.Errorf("%w\nusage: %s (--help says more)", err, strings.TrimSuffix(cmd.UseLine(), " [flags]"))
}

// explainArgs adds the usage to Cobra's complaints, which only count arguments.
func explainArgs(cmd *cobra.Command) {
	if check := cmd.Args; check != nil {
		cmd.Args = func(cmd *cobra.Command, args []string) error {
			if err := check(cmd, args); err != nil {
				return withUsage(cmd, err)
			}
			return nil
		}
	}
	for _, child := range cmd.Commands() {
		explainArgs(child)
	}
}

// commandGroup only holds other commands. Unlike a bare cobra.Command, it fails
// on a misspelt one.
func commandGroup(use, short string, commands ...*cobra.Command) *cobra.Command {
	group := &cobra.Command{
		Use: use + " COMMAND", Short: short, Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	group.AddCommand(commands...)
	return group
}
