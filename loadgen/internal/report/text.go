// Package report presents results: as text, as CSV, and as plots in HTML or SVG.
package report

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/optcommit/optcommit/loadgen/internal/experiment"
	"github.com/optcommit/optcommit/loadgen/internal/measure"
	"github.com/optcommit/optcommit/loadgen/internal/replica/pulsesite"
)

// Text writes one result for a person to read.
func Text(w io.Writer, r *experiment.Result) error {
	t := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	row := func(name, format string, args ...any) { fmt.Fprintf(t, name+"\t"+format+"\n", args...) }
	loop := "closed loop"
	if r.Rate > 0 {
		loop = fmt.Sprintf("open loop at %g/s", r.Rate)
	}
	if r.Draws() {
		loop += fmt.Sprintf(", skew %g", r.Skew)
	}
	row("run", "%s on %s, mode %s, %d clients, %s, %v, seed %d", r.Name, r.Store, r.ModeFlags(), r.Clients, loop,
		time.Duration(r.Measured).Round(100*time.Millisecond), r.Seed)
	peers := "members"
	switch {
	case r.Replicas > 0:
		peers = "replicas"
		row("cluster", "none: a reference protocol with %d replicas", r.StoreCount())
	case r.Reference():
		row("cluster", "none: a reference protocol")
	case r.Cluster != nil:
		row("cluster", "existing, at %s", strings.Join(r.Cluster, ", "))
	case r.Processes:
		row("cluster", "members: %d, and every party in its own process", r.Members)
	default:
		row("cluster", "members: %d, and all parties in this process", r.Members)
	}
	if r.Delay > 0 && r.Reference() && !r.OnReplicas() {
		row("delay", "%v (median overshoot %.2f ms)", r.Delay, r.DelayError.P50.Float())
	} else if r.Delay+r.ReplicaDelay > 0 {
		row("delay", "%v, and %v between %s (median overshoot %.2f ms)",
			r.Delay, r.ReplicaDelay, peers, r.DelayError.P50.Float())
	}
	if r.Jitter > 0 {
		row("jitter", "up to %v more for each packet", r.Jitter)
	}
	if r.IdleCores != nil {
		row("idle", "%d more clients; cores used in %v with no load:", r.IdleClients, r.IdleTime)
		for _, name := range slices.Sorted(maps.Keys(r.IdleCores)) {
			row("  "+name, "%.3f", r.IdleCores[name])
		}
	}
	row("committed", "%d, %.1f a second; the least of any client %d", r.Committed, r.TPS, r.LeastCommits)
	row("aborted", "%d%s", r.Aborted, reasons(r.AbortReasons))
	row("unknown", "%d", r.Unknown)
	row("latency", "%s", spread(r.Latency))
	if r.LockHold.Max > 0 {
		row("lock hold", "%s", spread(r.LockHold))
	}
	row("longest stall", "%v", r.MaxStall)
	for _, name := range slices.Sorted(maps.Keys(r.Counts)) {
		n := r.Counts[name]
		row(strings.ReplaceAll(name, "_", " "), "%d, %.3f for each commit", n, float64(n)/float64(max(1, r.Committed)))
	}
	if pulses := r.Counts[pulsesite.Pulses]; pulses > 0 && r.Replicas > 1 && r.Committed > 0 {
		delta := float64(r.Committed) / float64(pulses)
		row("each link", "%.3f messages for each commit; a pulse has Δ = %.1f commits, and 1 + 2/Δ = %.3f",
			float64(r.Counts[pulsesite.Messages])/float64(r.Replicas-1)/float64(r.Committed), delta, 1+2/delta)
	}
	if r.Members > 0 {
		row("elections", "%d", r.Elections)
	}
	if r.LeaderTime > 0 {
		row("leader", "%.1f µs of processor time for each commit", r.LeaderTime)
	}
	if n := len(r.Heap); n > 0 {
		row("live heap", "%.1f MB halfway, %.1f MB at the end",
			float64(r.Heap[(n-1)/2].Bytes)/1e6, float64(r.Heap[n-1].Bytes)/1e6)
	}
	for _, kind := range slices.Sorted(maps.Keys(r.FaultsByKind)) {
		s := r.FaultsByKind[kind]
		row(string(kind), "%d injected; pause median %v, worst %v%s", s.Count, s.MedianPause, s.WorstPause, reasons(s.Aborts))
	}
	if r.Failure != "" && r.LastError != "" {
		row("last error", "%q", r.LastError)
	}
	if r.Failure == "" || r.Audited+r.Violations > 0 {
		row("audit", "%d violations, %d branches in doubt; checked %d transactions and %d %s",
			r.Violations, r.InDoubt, r.Audited, r.MembersCompared, peers)
	}
	if r.AnswersAudited > 0 {
		row("answers", "%d given by members, all checked", r.AnswersAudited)
	}
	for _, v := range r.FirstViolations {
		row("violation", "%v", v)
	}
	if r.Saved != "" {
		row("saved in", "%s", r.Saved)
	}
	return t.Flush()
}

func spread(s measure.Spread) string {
	return fmt.Sprintf("p50 %.2f ms, p99 %.2f ms", s.P50.Float(), s.P99.Float())
}

func reasons(counts map[string]int64) string {
	if len(counts) == 0 {
		return ""
	}
	var parts []string
	for _, reason := range slices.Sorted(maps.Keys(counts)) {
		parts = append(parts, fmt.Sprintf("%s %d", reason, counts[reason]))
	}
	return " (aborts: " + strings.Join(parts, ", ") + ")"
}
