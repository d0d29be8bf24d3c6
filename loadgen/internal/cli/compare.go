package cli

import (
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/optcommit/optcommit/loadgen/internal/compare"
)

func compareCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "compare",
		Short: "Measure optcommit beside other commit protocols, and print Markdown tables",
		Long: "Measure optcommit beside other commit protocols, and print Markdown tables.\n" +
			"It takes about three minutes. --clients, --duration and the delays shape the first table only:\n" +
			"the runs with faults have fixed settings. docs/comparison.md explains the columns.",
		Example: "  loadgen compare --modes chain,2pc-direct --replica-delay 20ms",
		Args:    cobra.NoArgs,
	}
	var o compare.Options
	f := cmd.Flags()
	f.SortFlags = false
	f.StringSliceVar(&o.Modes, "modes", nil, "modes to compare, as for \"run --mode\" (default: all,\n"+
		"or with --early-prepare all that take hints)")
	f.IntVar(&o.Clients, "clients", 16, "transactions that may run at once")
	f.DurationVar((*time.Duration)(&o.Duration), "duration", 1500*time.Millisecond, "length of each run for speed")
	f.DurationVar((*time.Duration)(&o.Delay), "delay", 2*time.Millisecond, "one-way delay between any two parties")
	f.DurationVar((*time.Duration)(&o.ReplicaDelay), "replica-delay", 0, replicaDelayUsage)
	f.BoolVar(&o.EarlyPrepare, "early-prepare", false, earlyPrepareUsage)

	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if o.Delay == 0 {
			return errors.New("--delay must be above zero: without one, optcommit's stores share the initiator's client, " +
				"and packets are not counted")
		}
		if !f.Changed("replica-delay") {
			o.ReplicaDelay = o.Delay
		}
		runs, err := compare.SpeedRuns(o)
		if err != nil {
			return err
		}
		warnUnused(cmd.ErrOrStderr(), f.Changed, runs...)
		rows, err := compare.Run(cmd.Context(), o, func(done, total int, what string) {
			fmt.Fprintf(cmd.ErrOrStderr(), "%d/%d  %s\n", done, total, what)
		})
		if err != nil {
			return err
		}
		return compare.Markdown(cmd.OutOrStdout(), o, rows)
	}
	return cmd
}
