// Package demo is a short fault run, told for a newcomer.
package demo

import (
	"context"
	"fmt"
	"io"
	"text/tabwriter"
	"time"

	"github.com/optcommit/optcommit/loadgen/internal/experiment"
	"github.com/optcommit/optcommit/loadgen/internal/faults"
	"github.com/optcommit/optcommit/loadgen/internal/measure"
	"github.com/optcommit/optcommit/loadgen/internal/settings"
)

const intro = `optcommit commits a transaction in several stores, or in none, even if the
coordinator dies. This demo starts a commit service of three members, %v apart,
and three stores, each in its own process. %d clients then move money between
%d accounts, a few of which are very popular. Halfway, the leading member is
killed with SIGKILL.

It runs twice. With lending off, a transfer keeps its locks until its commit is
replicated. With lending on, the next transfer borrows them as soon as all votes
are in, and commits only if the first one does.

`

// Run runs the demo, and fails if an audit does.
func Run(ctx context.Context, w io.Writer) error {
	s := settings.Default()
	s.Skew, s.Ordered = 0.99, true
	s.ReplicaDelay = measure.Millis(10 * time.Millisecond)
	s.Warmup, s.Duration = measure.Millis(500*time.Millisecond), measure.Millis(4*time.Second)
	s.Faults, s.FaultInterval = []faults.Kind{faults.KillLeader}, s.Duration
	fmt.Fprintf(w, intro, s.ReplicaDelay, s.Clients, s.Keys)

	var results []*experiment.Result
	for _, round := range []struct{ lending, mode string }{{"off", "off"}, {"on", "chain"}} {
		s.Mode = round.mode
		if err := s.Complete(); err != nil {
			return err
		}
		fmt.Fprintf(w, "Lending %s: running for %v...\n", round.lending, s.Duration)
		r, err := experiment.Run(ctx, s, experiment.Options{})
		if err != nil {
			return err
		}
		for _, kill := range r.FaultLog {
			fmt.Fprintf(w, "  killed the leader, %s; another took over, and commits went on after %v\n",
				kill.Victims[0], kill.Pause)
		}
		results = append(results, r)
	}

	t := tabwriter.NewWriter(w, 0, 0, 3, ' ', 0)
	row := func(name, format string, of func(*experiment.Result) float64) {
		fmt.Fprintf(t, "%s\t"+format+"\t"+format+"\n", name, of(results[0]), of(results[1]))
	}
	fmt.Fprint(t, "\n\tlending off\tlending on\n")
	row("commits per second", "%.0f", func(r *experiment.Result) float64 { return r.TPS })
	row("lock hold time (median)", "%.1f ms", func(r *experiment.Result) float64 { return r.LockHold.P50.Float() })
	row("pause after the kill", "%.0f ms", func(r *experiment.Result) float64 {
		return r.FaultsByKind[faults.KillLeader].WorstPause.Float()
	})
	row("transactions audited", "%.0f", func(r *experiment.Result) float64 { return float64(r.Audited) })
	fmt.Fprint(t, "\nThe audit passed: no money was made or lost, every reported commit is in the\n"+
		"stores, no aborted one is, and no store is left waiting for an outcome.\n")
	return t.Flush()
}
